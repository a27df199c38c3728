// Saves, undoes and redoes this tab's answers and strokes, in the order in which the keys were pressed.

import { $, post, showError } from "./common.js";

const KEPT = 200; // changes that can still be undone after a reload

let saving = Promise.resolve(); // the last change that was sent, or that waits for its turn

export class History {
  #key;
  #done; // of { spot or stroke, place, answer, name, id }, where `place` and `name` are for people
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

  /** Lists the answer that stands at each spot, newest first. */
  get standing() {
    const newest = new Map();
    for (const entry of this.#done.toReversed()) if (!newest.has(entry.place)) newest.set(entry.place, entry);
    return [...newest.values()];
  }

  /** Each of these three gives the entry that it acts on, with words for it, once it is on disk. */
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
    return this.#send("undo", { ...entry.spot }, entry, `Undone: ${entry.name}, in ${entry.place}`, () => {
      this.#undone = this.#undone.filter((other) => other !== entry);
      this.#done.push(entry);
    });
  }

  #save(given, verb, restore) {
    const entry = { ...given, id: crypto.randomUUID() };
    const body = { ...entry.spot, ...entry.stroke, class: entry.answer };
    this.#done.push(entry);
    return this.#send(entry.stroke ? "stroke" : "answer", body, entry, `${verb}: ${entry.name}`, () => {
      this.#done = this.#done.filter((other) => other !== entry);
      restore?.();
    });
  }

  async #send(path, body, entry, words, restore) {
    const sent = saving.then(() => post(path, { ...body, id: entry.id }));
    saving = sent.catch(restore);
    await saving;
    try {
      sessionStorage.setItem(this.#key, JSON.stringify([this.#done.slice(-KEPT), this.#undone]));
    } catch {
      sessionStorage.clear(); // Strokes have filled it. They are on disk, and the eraser removes them.
    }
    await sent;
    return { entry, words };
  }
}

/** Says on the page how a change went, and gives its entry if it was saved. */
export async function reported(change) {
  try {
    const { entry, words } = await change;
    $("#last").textContent = words;
    showError(null);
    return entry;
  } catch (error) {
    $("#last").textContent = "Not saved.";
    showError(error);
  }
}
