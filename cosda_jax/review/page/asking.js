// Asks one spot after another. It moves on only once the server has the answer on disk.

import { $, get, post, remembering, showError } from "./common.js";
import { History, reported } from "./history.js";

const FETCHED_AHEAD = 3;
const RETRY_MILLISECONDS = 400;
// Nobody can see a spot and answer it sooner, so such a key is the second of a double tap.
const UNSEEN_MILLISECONDS = 300;

const same = (a, b) => a.image === b.image && a.x === b.x && a.y === b.y;
const pause = (milliseconds) => new Promise((resume) => setTimeout(resume, milliseconds));
const placeOf = remembering(64, (image) => get(`images/${image}`));

export class Asking {
  #queue = []; // the spot on show, and those that follow
  #history;
  #unsaved = 0; // changes
  #isOpen = false;
  #isReady = false; // so that no key answers a spot that has not been seen
  #turn = 0; // tells a reply that has been overtaken

  constructor(purpose, viewer, keypad, onChange) {
    Object.assign(this, { purpose, viewer, keypad, onChange });
    this.#history = new History(purpose);
  }

  open() {
    this.#isOpen = true;
    this.#queue = [];
    this.keypad.receiver = this;
    $("#question").textContent = "What is at the mark?";
    $("#last").textContent = "";
    this.#wait("Loading…");
    return this.#present();
  }

  close() {
    this.#isOpen = false;
    this.#turn++;
  }

  answer(answer, name) {
    if (!this.#isReady) return;
    const place = $("#whole figcaption").textContent;
    this.#change(this.#history.answer({ spot: this.#queue[0], place, answer, name }));
  }

  undo() {
    if (this.#history.last) this.#change(this.#history.undo(), true);
  }

  redo() {
    if (this.#history.next) this.#change(this.#history.redo());
  }

  async #change(saving, asksAgain = false) {
    this.#allow(false);
    this.#turn++;
    this.#unsaved++;
    const spot = await reported(saving);
    if (spot) this.#queue = [...(asksAgain ? [spot] : []), ...this.#queue.filter((other) => !same(other, spot))];
    if (--this.#unsaved) return;
    if (this.#isOpen) this.#present().catch(showError);
    this.onChange();
  }

  async #present() {
    const turn = ++this.#turn;
    while (!this.#queue.length) {
      const { spots, waiting } = await post(`spots/${this.purpose}`);
      if (turn !== this.#turn) return;
      this.#queue = spots;
      if (spots.length) break;
      this.#wait(waiting ? "Choosing the spots that will teach most…" : "There are no more spots to ask.");
      if (!waiting) return;
      await pause(RETRY_MILLISECONDS);
      if (turn !== this.#turn) return;
    }
    const [spot] = this.#queue;
    const slow = setTimeout(() => turn === this.#turn && this.#wait("Reading the image…"), 300);
    const scene = await this.#load(spot).finally(() => clearTimeout(slow));
    if (turn !== this.#turn) return;
    this.viewer.showSpot(scene, spot);
    $("#waiting").hidden = true;
    $("#whole figcaption").textContent = `${scene.name} at ${spot.x}, ${spot.y}`;
    this.#lookAhead(turn).catch(showError);
    await pause(UNSEEN_MILLISECONDS);
    if (turn === this.#turn) this.#allow(true);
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
    this.#allow(false);
  }

  #allow(isReady) {
    this.#isReady = isReady;
    this.keypad.enable(isReady, this.#history.last, this.#history.next);
  }
}
