// Asks one spot after another. It moves on only once the server has the answer on disk.

import { $, get, post, remembering, showError } from "./common.js";

const FETCHED_AHEAD = 3;
const RETRY_MILLISECONDS = 400;

const same = (a, b) => a.image === b.image && a.x === b.x && a.y === b.y;
const placeOf = remembering(64, (image) => get(`images/${image}`));

export class Asking {
  #queue = []; // the spot on show, and those that follow
  #history = []; // of this tab, so that it never undoes another's answer
  #isOpen = false;
  #isBusy = true; // so that no key answers a spot that has not been seen
  #turn = 0; // tells a reply that has been overtaken

  constructor(purpose, viewer, keypad, onChange) {
    Object.assign(this, { purpose, viewer, keypad, onChange });
  }

  open() {
    this.#isOpen = true;
    this.#queue = [];
    Object.assign(this.keypad, { onAnswer: (own) => this.#answer(own), onUndo: () => this.#undo() });
    $("#question").textContent = "What is at the mark?";
    $("#last").textContent = "";
    this.#wait("Loading…");
    return this.#present();
  }

  close() {
    this.#isOpen = false;
    this.#turn++;
  }

  async #answer(answer) {
    const [spot] = this.#queue;
    if (!spot) return;
    await this.#change(async () => {
      const { isNew } = await post("answer", { ...spot, class: answer });
      this.#history.push({ spot, isNew });
      this.#queue = this.#queue.filter((other) => !same(other, spot));
      return `Saved: ${answer === null ? "can't tell" : this.keypad.classes[answer].name}`;
    });
  }

  async #undo() {
    const last = this.#history.at(-1);
    if (!last) return;
    await this.#change(async () => {
      if (last.isNew) await post("undo", last.spot);
      this.#history.pop();
      this.#queue.unshift(last.spot);
      return "Undone. Here is that spot again.";
    });
  }

  async #change(save) {
    if (this.#isBusy) return;
    this.#isBusy = true;
    this.#turn++;
    try {
      $("#last").textContent = await save();
      showError(null);
    } catch (error) {
      $("#last").textContent = "Not saved.";
      showError(error);
      this.#isBusy = false;
      return;
    }
    if (this.#isOpen) await this.#present().catch(showError);
    this.onChange();
  }

  async #present() {
    const turn = ++this.#turn;
    this.#isBusy = true;
    while (!this.#queue.length) {
      const { spots, waiting } = await post(`spots/${this.purpose}`);
      if (turn !== this.#turn) return;
      this.#queue = spots;
      if (spots.length) break;
      this.#wait(waiting ? "Choosing the spots that will teach most…" : "There are no more spots to ask.");
      this.#isBusy = waiting;
      if (!waiting) return;
      await new Promise((resume) => setTimeout(resume, RETRY_MILLISECONDS));
    }
    const [spot] = this.#queue;
    const slow = setTimeout(() => turn === this.#turn && this.#wait("Reading the image…"), 300);
    const scene = await this.#load(spot).finally(() => clearTimeout(slow));
    if (turn !== this.#turn) return;
    this.viewer.showSpot(scene, spot);
    $("#waiting").hidden = true;
    $("#whole figcaption").textContent = `${scene.name} at ${spot.x}, ${spot.y}`;
    this.keypad.enable(true, this.#history.length > 0);
    this.#isBusy = false;
    this.#lookAhead(turn).catch(showError);
  }

  async #lookAhead(turn) {
    const { spots } = await post(`spots/${this.purpose}`);
    if (turn !== this.#turn) return;
    // When a new batch comes, the next spot keeps its place, since it is already fetched.
    const [current, next] = this.#queue;
    const kept = next && this.purpose === "teach" && spots.length ? [current, next] : [current];
    this.#queue = [...kept, ...spots.filter((spot) => !kept.some((own) => same(own, spot)))];
    for (const spot of this.#queue.slice(1, 1 + FETCHED_AHEAD)) await this.#load(spot);
  }

  async #load(spot) {
    return this.viewer.load(await placeOf(spot.image), spot);
  }

  #wait(text) {
    Object.assign($("#waiting"), { hidden: false, textContent: text });
    this.keypad.enable(false, this.#history.length > 0);
  }
}
