// The classes' buttons and keys, with a search when there are many.

import { $, element, label, swatch } from "./common.js";

const DIGITS = "1234567890";

export class Keypad {
  #search = $("#search");
  #buttons;
  #matches = [];
  onAnswer = () => {}; // with a class's index, or null for "can't tell"
  onUndo = () => {};

  constructor(classes) {
    this.classes = classes;
    this.#buttons = classes.map(({ name, color }, index) => {
      const key = index < DIGITS.length ? [element("kbd", {}, DIGITS[index])] : [];
      return element("button", { onclick: () => this.#answer(index) }, swatch(color), label(name), ...key);
    });
    this.#search.hidden = classes.length <= DIGITS.length;
    this.#search.oninput = () => this.#filter();
    $("#bench").classList.toggle("many", !this.#search.hidden);
    $("#unsure").onclick = () => this.#answer(null);
    $("#undo").onclick = () => this.onUndo();
    // A clicked button takes no focus, so that Space stays "can't tell".
    $("#bench").onmousedown = (event) => event.target.closest("button") && event.preventDefault();
    this.#filter();
  }

  enable(canAnswer, canUndo) {
    for (const button of [...this.#buttons, $("#unsure")]) button.disabled = !canAnswer;
    $("#undo").disabled = !canUndo;
  }

  get isSearching() {
    return this.#search.value !== "";
  }

  /** Acts on a key. A key that is held down acts once. */
  press(event) {
    const action = this.#actionOf(event);
    if (action) event.preventDefault();
    if (action && !event.repeat) action();
    const isTyping = !action && event.key.length === 1 && !event.ctrlKey && !event.metaKey;
    if (isTyping && !this.#search.hidden && event.key !== " ") this.#search.focus();
  }

  #actionOf({ key, code, ctrlKey, metaKey, altKey, target }) {
    if (ctrlKey || metaKey || altKey) return key === "z" && this.onUndo;
    if (this.isSearching) {
      if (key === "Escape") return () => this.#clear();
      if (key === "ArrowDown") return () => this.#list([...this.#matches.slice(1), ...this.#matches.slice(0, 1)]);
      return key === "Enter" && this.#matches.length > 0 && (() => this.#answer(this.#matches[0]));
    }
    if (key === "Backspace") return this.onUndo;
    if (key === "?" || (key === " " && !target.closest("button"))) return () => this.#answer(null);
    if (key === "/" && !this.#search.hidden) return () => this.#search.focus();
    // By its place too, since some keyboards need Shift for a digit.
    const index = DIGITS.indexOf(code.match(/^Digit(\d)$/)?.[1] ?? key);
    return index in this.classes && (() => this.#answer(index));
  }

  #answer(index) {
    if (this.isSearching) this.#clear();
    this.onAnswer(index);
  }

  #clear() {
    this.#search.value = "";
    this.#filter();
  }

  /** Lists the classes that hold the text: an exact name first, then those that start with it. */
  #filter() {
    const text = this.#search.value.trim().toLowerCase();
    const names = this.classes.map(({ name }) => name.toLowerCase());
    const rank = (index) => (names[index] !== text) + !names[index].startsWith(text);
    const found = [...names.keys()].filter((index) => names[index].includes(text));
    this.#list(found.sort((a, b) => rank(a) - rank(b)));
  }

  #list(matches) {
    this.#matches = matches;
    this.#buttons.forEach((own, index) => own.classList.toggle("first", this.isSearching && index === matches[0]));
    $("#classes").replaceChildren(...matches.map((index) => this.#buttons[index]));
  }
}
