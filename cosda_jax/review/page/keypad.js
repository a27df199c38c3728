// The classes' buttons and keys, with examples, and with a search when there are many.

import { $, element, get, label, post, showError, swatch } from "./common.js";
import { drawGlimpse } from "./photos.js";

const DIGITS = "1234567890";

export class Keypad {
  #search = $("#search");
  #buttons = [];
  #matches = [];
  #digits; // the keys that name classes
  #examples = { version: null, isFetching: false };
  receiver = null; // has answer(index, name), undo() and redo(). The index of "can't tell" is null.

  constructor(run, onNewClass) {
    this.run = run;
    this.#search.oninput = () => this.#filter();
    $("#unsure").onclick = () => this.#answer(null);
    $("#undo").onclick = () => this.receiver.undo();
    $("#redo").onclick = () => this.receiver.redo();
    // A clicked button takes no focus, so that the search keeps it until the click is over.
    $("#bench").onmousedown = (event) => event.target.closest("button") && event.preventDefault();
    $("#classes").onpointerover = $("#classes").onpointerleave = ({ target }) => {
      $("#enlarged").replaceChildren(...(target.closest(".examples")?.cloneNode(true).children ?? []));
    };
    $("#add-class").hidden = !run.fromNothing;
    $("#add-class").onsubmit = (event) => {
      event.preventDefault();
      this.#addClass().then(onNewClass, showError);
    };
    this.drawClasses();
  }

  drawClasses() {
    const { classes } = this.run;
    // A digit cannot both name one class and begin the name of another.
    this.#digits = classes.some(({ name }) => /^\d/.test(name)) ? "" : DIGITS;
    for (const [index, { name, color }] of classes.entries()) {
      const parts = [element("kbd"), swatch(color), label(name), element("span", { className: "examples" })];
      this.#buttons[index] ??= element("button", { onclick: () => this.#answer(index) }, ...parts);
      this.#buttons[index].firstChild.textContent = this.#digits[index] ?? "";
    }
    this.#search.hidden = classes.length <= this.#digits.length;
    $("#bench").classList.toggle("searching", !this.#search.hidden);
    $("#classes").className = classes.length <= 3 ? "few" : classes.length > 12 ? "many" : "several";
    $("#classes").style.setProperty("--count", classes.length);
    this.#filter();
  }

  /** Fetches the examples again once the answers have another `version`, since some are answers. */
  async drawExamples(version) {
    if (this.#examples.isFetching || version === this.#examples.version) return;
    this.#examples = { version, isFetching: true };
    const { examples = [] } = (await get("examples").catch(showError)) ?? {};
    this.#examples.isFetching = false;
    for (const [index, { lastChild: shelf }] of this.#buttons.slice(0, examples.length).entries()) {
      const key = JSON.stringify(examples[index]);
      if (key !== shelf.dataset.key) shelf.replaceChildren(...examples[index].map(drawGlimpse));
      shelf.dataset.key = key;
    }
  }

  /** Shows which class is being painted, or was given earlier. */
  highlight(index) {
    this.#buttons.forEach((own, place) => (own.ariaPressed = String(place === index)));
    $("#unsure").ariaPressed = String(index === null);
  }

  /** Takes the answers that Undo and Redo would act on, if there are any. */
  enable(canAnswer, undoable, redoable) {
    for (const button of [...this.#buttons, $("#unsure")]) button.disabled = !canAnswer;
    [$("#undo").disabled, $("#redo").disabled] = [!undoable, !redoable];
    $("#undo .name").textContent = undoable ? `Undo “${undoable.name}”` : "Undo";
  }

  nameOf(index) {
    return this.run.classes[index]?.name ?? "can't tell";
  }

  /** While this holds, keys are text, even when the last letter has been deleted. */
  get #isSearching() {
    return this.#search.value !== "" || document.activeElement === this.#search;
  }

  /** Where there is a search, letters belong to it and are no shortcuts. */
  takesAsText(key) {
    return this.#isSearching || (!this.#search.hidden && /^[a-z]$/.test(key));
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
    if (this.#isSearching) {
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
    return index in this.run.classes && (() => this.#answer(index));
  }

  async #addClass() {
    await post("classes", { name: $("#add-class input").value });
    showError(null);
    $("#add-class").reset();
    document.activeElement.blur();
  }

  #answer(index) {
    if (this.#isSearching) this.#clear();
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
    const names = this.run.classes.map(({ name }) => name.toLowerCase());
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
