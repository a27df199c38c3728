// Saves, undoes and redoes this tab's answers, in the order in which the keys were pressed.

import { $, post, showError } from "./common.js";

let saving = Promise.resolve(); // the last change that was sent, or that waits for its turn

export class History {
  #key;
  #done; // of { spot, place, answer, name, id }, where `place` and `name` are for people
  #undone;

  /** Takes up what this tab did under `name` before a reload. */
  constructor(name) {
    this.#key = `${location.pathname} ${name}`;
    [this.#done, this.#undone] = JSON.parse(sessionStorage.getItem(this.#key)) ?? [[], []];
  }

  get last() {
    return this.#done.at(-1);
  }

  get next() {
    return this.#undone.at(-1);
  }

  /** Each of these three gives the answer that it acts on, with words for it, once it is on disk. */
  answer(given) {
    this.#undone = [];
    return this.#save(given, "Saved");
  }

  redo() {
    const entry = this.#undone.pop();
    return this.#save(entry, "Redone", () => this.#undone.push(entry));
  }

  /** The id names one answer, so no other is lost: not another tab's, and none if this one failed. */
  undo(entry = this.last) {
    this.#done = this.#done.filter(({ id }) => id !== entry.id);
    this.#undone.push(entry);
    return this.#send("undo", entry, `Undone: ${entry.name}, in ${entry.place}`, () => {
      this.#undone = this.#undone.filter((other) => other !== entry);
      this.#done.push(entry);
    });
  }

  #save(given, verb, restore) {
    const entry = { ...given, id: crypto.randomUUID() };
    this.#done.push(entry);
    return this.#send("answer", entry, `${verb}: ${entry.name}`, () => {
      this.#done = this.#done.filter((other) => other !== entry);
      restore?.();
    });
  }

  async #send(path, entry, words, restore) {
    const sent = saving.then(() => post(path, { ...entry.spot, class: entry.answer, id: entry.id }));
    saving = sent.catch(restore);
    await saving;
    sessionStorage.setItem(this.#key, JSON.stringify([this.#done, this.#undone]));
    await sent;
    return { spot: entry.spot, words };
  }
}

/** Says on the page how a change went, and gives its spot if it was saved. */
export async function reported(change) {
  try {
    const { spot, words } = await change;
    $("#last").textContent = words;
    showError(null);
    return spot;
  } catch (error) {
    $("#last").textContent = "Not saved.";
    showError(error);
  }
}
