// The classes' buttons and keys, with a search when there are many.

import { $, element, label, swatch } from "./common.js";

const DIGITS = "1234567890";

export class Keypad {
  #search = $("#search");
  #buttons;
  #matches = [];
  #digits; // the keys that name classes
  receiver = null; // has answer(index, name), undo() and redo(). The index of "can't tell" is null.

  constructor(classes) {
    this.classes = classes;
    // A digit cannot both name one class and begin the name of another.
    this.#digits = classes.some(({ name }) => /^\d/.test(name)) ? "" : DIGITS;
    this.#buttons = classes.map(({ name, color }, index) => {
      const key = index < this.#digits.length ? [element("kbd", {}, DIGITS[index])] : [];
      return element("button", { onclick: () => this.#answer(index) }, swatch(color), label(name), ...key);
    });
    this.#search.hidden = classes.length <= this.#digits.length;
    this.#search.oninput = () => this.#filter();
    $("#bench").classList.toggle("many", !this.#search.hidden);
    $("#unsure").onclick = () => this.#answer(null);
    $("#undo").onclick = () => this.receiver.undo();
    $("#redo").onclick = () => this.receiver.redo();
    // A clicked button takes no focus, so that Space stays "can't tell".
    $("#bench").onmousedown = (event) => event.target.closest("button") && event.preventDefault();
    this.#filter();
  }

  /** Takes the answers that Undo and Redo would act on, if there are any. */
  enable(canAnswer, undoable, redoable) {
    for (const button of [...this.#buttons, $("#unsure")]) button.disabled = !canAnswer;
    [$("#undo").disabled, $("#redo").disabled] = [!undoable, !redoable];
    $("#undo .name").textContent = undoable ? `Undo “${undoable.name}”` : "Undo";
  }

  nameOf(index) {
    return this.classes[index]?.name ?? "can't tell";
  }

  /** While this holds, keys are text, even when the last letter has been deleted. */
  get isSearching() {
    return this.#search.value !== "" || document.activeElement === this.#search;
  }

  /** Acts on a key. A key that is held down acts once. */
  press(event) {
    const action = this.#actionOf(event);
    if (action) event.preventDefault();
    if (action && !event.repeat) action();
    const isTyping = !action && event.key.length === 1 && !event.ctrlKey && !event.metaKey;
    if (isTyping && !this.#search.hidden && event.key !== " ") this.#search.focus();
  }

  #actionOf({ key, code, ctrlKey, metaKey, altKey, shiftKey, target }) {
    if (this.isSearching) {
      if (key === "Escape") return () => this.#clear();
      if (key === "ArrowDown") return () => this.#list([...this.#matches.slice(1), ...this.#matches.slice(0, 1)]);
      return key === "Enter" && this.#search.value && this.#matches.length > 0 && (() => this.#answer(this.#matches[0]));
    }
    const [undo, redo] = [() => this.receiver.undo(), () => this.receiver.redo()];
    if (ctrlKey || metaKey || altKey) return { z: shiftKey ? redo : undo, y: redo }[key.toLowerCase()];
    if (key === "Backspace") return shiftKey ? redo : undo;
    if (key === "?" || (key === " " && !target.closest("button"))) return () => this.#answer(null);
    if (key === "/" && !this.#search.hidden) return () => this.#search.focus();
    // By its place too, since some keyboards need Shift for a digit.
    const index = this.#digits.indexOf(code.match(/^Digit(\d)$/)?.[1] ?? key);
    return index in this.classes && (() => this.#answer(index));
  }

  #answer(index) {
    if (this.isSearching) this.#clear();
    this.receiver.answer(index, this.nameOf(index));
  }

  #clear() {
    this.#search.value = "";
    this.#search.blur();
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
    this.#buttons.forEach((own, index) => own.classList.toggle("first", this.#search.value !== "" && index === matches[0]));
    $("#classes").replaceChildren(...matches.map((index) => this.#buttons[index]));
  }
}
