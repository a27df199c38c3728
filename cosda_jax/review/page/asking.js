// Asks one spot after another. It moves on only once the server has the answer on disk.

import { $, element, get, post, remembering, showError } from "./common.js";
import { History, reported } from "./history.js";
import { drawGlimpse, glimpseOf } from "./photos.js";

const [FETCHED_AHEAD, IN_STRIP] = [3, 16];
const RETRY_MILLISECONDS = 400;
// Nobody can see a spot and answer it sooner, so such a key is the second of a double tap.
const UNSEEN_MILLISECONDS = 300;

const ON_A_BOUNDARY = "On a boundary, name what fills most of the square.";

const same = (a, b) => a.image === b.image && a.x === b.x && a.y === b.y;
const pause = (milliseconds) => new Promise((resume) => setTimeout(resume, milliseconds));
const placeOf = remembering(64, (image) => get(`images/${image}`));

export class Asking {
  #queue = []; // the spot on show, and those that follow
  #scene = null; // of the spot on show
  #history;
  #isPossible = true;
  #unsaved = 0; // changes
  #isOpen = false;
  #isReady = false; // so that no key answers a spot that has not been seen
  #turn = 0; // tells a reply that has been overtaken

  constructor(purpose, viewer, keypad, onChange) {
    Object.assign(this, { purpose, viewer, keypad, onChange });
    this.#history = new History(purpose);
  }

  get spot() {
    return this.#queue[0];
  }

  async open(status) {
    [this.#isOpen, this.#queue] = [true, []];
    this.#isPossible = this.purpose === "teach" || status.canCheck;
    this.keypad.receiver = this;
    $("#last").textContent = "";
    this.#drawQuestion();
    this.#wait(this.#isPossible ? "Loading…" : "Checks score a model, and there is none yet. Teach or paint two classes first.");
    if (this.#isPossible) await this.#present();
  }

  update(status) {
    if (!this.#isPossible && status.canCheck) return this.open(status);
  }

  close() {
    this.#isOpen = false;
    this.#turn++;
  }

  answer(answer, name) {
    if (!this.#isReady) return;
    const [spot, place] = [this.spot, $("#whole figcaption").textContent];
    this.#change(this.#history.answer({ spot, place, answer, name, glimpse: glimpseOf(this.#scene, spot) }));
  }

  undo() {
    if (this.#history.last) this.#change(this.#history.undo(), true);
  }

  redo() {
    if (this.#history.next) this.#change(this.#history.redo());
  }

  /** Leaves an earlier answer as it is, and goes on. */
  escape() {
    if (this.#answerAt(this.spot)) this.#revisit();
  }

  /** Asks an answered spot once more or, without one, goes back to the open spots. */
  #revisit(...spots) {
    if (this.#unsaved) return;
    this.#allow(false);
    this.#queue = [...spots, ...this.#queue.filter((spot) => !this.#answerAt(spot))];
    this.#present().catch(showError);
  }

  #answerAt(spot) {
    return spot && this.#history.standing.find((entry) => same(entry.spot, spot));
  }

  async #change(saving, asksAgain = false) {
    this.#allow(false);
    this.#turn++;
    this.#unsaved++;
    const spot = (await reported(saving))?.spot;
    const isOpen = (other) => !same(other, spot) && !this.#answerAt(other);
    if (spot) this.#queue = [...(asksAgain ? [spot] : []), ...this.#queue.filter(isOpen)];
    if (--this.#unsaved) return;
    if (this.#isOpen) this.#present().catch(showError);
    this.onChange();
  }

  async #present() {
    const turn = ++this.#turn;
    while (!this.#queue.length) {
      this.#drawQuestion();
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
    this.viewer.showSpot((this.#scene = scene), spot);
    this.#drawQuestion();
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

  #drawQuestion() {
    const earlier = this.#answerAt(this.spot);
    $("#question").textContent = earlier ? `You said “${earlier.name}”` : "What is at the mark?";
    $("#hint").textContent = earlier ? "Choose another class, or press Escape to keep it." : ON_A_BOUNDARY;
    this.keypad.highlight(earlier?.answer);

    const shown = new Map([...$("#strip").children].map((own) => [own.value, own]));
    const buttons = this.#history.standing.slice(0, IN_STRIP).map((entry) => {
      const button = shown.get(entry.id) ?? this.#stripButton(entry);
      return Object.assign(button, { ariaPressed: String(entry === earlier) });
    });
    $("#strip").replaceChildren(...buttons);
  }

  #stripButton({ id, spot, place, answer, name, glimpse }) {
    const onclick = () => (this.spot && same(spot, this.spot) ? this.escape() : this.#revisit(spot));
    const caption = element("span", { className: "name", style: { borderColor: this.keypad.run.classes[answer]?.color } }, name);
    return element("button", { onclick, value: id, title: `Change “${name}”, in ${place}` }, drawGlimpse(glimpse), caption);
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
