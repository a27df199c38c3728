// Shows one image with its prediction, and lets the user give the class of any pixel.

import { $, address, element, get, picture, post, showError } from "./common.js";
import { History, reported } from "./history.js";

export class Correcting {
  #place = null; // { image, x, y }, which picks the region of a large scene
  #spot = null;
  #points = [];
  #history = null;
  #status = null;
  #layer = null; // a model's name, or "photo"
  #drawn = "";

  constructor(run, viewer, keypad, onChange) {
    Object.assign(this, { run, viewer, keypad, onChange });
  }

  async open(status, image, x, y) {
    const place = (this.#place = { image, x, y });
    [this.#status, this.#points, this.#history, this.#drawn] = [status, [], new History(`image ${image}`), ""];
    this.#layer = status.models.at(-1);
    this.keypad.receiver = this;
    Object.assign($("#waiting"), { hidden: false, textContent: "Loading…" });
    $("#last").textContent = "";
    this.#ask(null);
    const scene = await this.viewer.load(await get(`images/${image}`, { x, y }), place);
    if (place !== this.#place) return;
    this.viewer.onPick = (pixel) => this.run.canTeach && this.#ask({ image, ...pixel });
    this.viewer.onMove = (middle) => this.#refresh(middle).catch(showError);
    this.viewer.showRegion(scene);
    $("#waiting").hidden = true;
    $("#whole figcaption").textContent = scene.name;
  }

  close() {
    this.#place = null;
    this.viewer.onPick = this.viewer.onMove = () => {};
  }

  /** Shows the taught model as soon as it has learnt. */
  update(status) {
    const hasLearnt = status.taught?.step !== this.#status.taught?.step;
    this.#status = status;
    if (!hasLearnt) return;
    this.#layer = status.models.at(-1);
    this.#refresh().catch(showError);
  }

  #ask(spot) {
    this.#spot = spot;
    this.viewer.mark({ spot });
    const invitation = this.run.canTeach ? "Click a pixel to correct it" : "Only an auto run can be taught";
    $("#question").textContent = spot ? "What is at the mark?" : invitation;
    this.keypad.enable(Boolean(spot), this.#undoable(), this.#history.next);
  }

  /** Returns the marked pixel's answer, if it has one. Without a mark, it is the last given here. */
  #undoable() {
    const spot = this.#spot;
    if (!spot) return this.#history.last;
    const point = this.#points.find(({ x, y }) => x === spot.x && y === spot.y);
    return point && { ...this.#marked(point.class, this.keypad.nameOf(point.class)), id: point.id };
  }

  #marked(answer, name) {
    const spot = this.#spot;
    return { spot, place: `${$("#whole figcaption").textContent} at ${spot.x}, ${spot.y}`, answer, name };
  }

  answer(answer, name) {
    if (this.#spot) this.#change(this.#history.answer(this.#marked(answer, name)));
  }

  undo() {
    const entry = this.#undoable();
    if (entry) this.#change(this.#history.undo(entry));
  }

  redo() {
    if (this.#history.next) this.#change(this.#history.redo());
  }

  async #change(saving) {
    this.#ask(null); // at once, so that the next pixel can be marked while this one is saved
    if (await reported(saving)) await Promise.all([post("learn"), this.#refresh()]).catch(showError);
    if (this.#place) this.#ask(this.#spot);
    this.onChange();
  }

  async #refresh(middle = {}) {
    const place = this.#place && Object.assign(this.#place, middle);
    if (!place) return;
    const { region, points } = await get(`images/${place.image}`, { x: place.x, y: place.y });
    if (place !== this.#place) return;
    this.#points = points;
    const colorOf = (point) => this.run.classes[point.class]?.color ?? "#aaa";
    this.viewer.mark({ points: points.map((point) => ({ ...point, color: colorOf(point) })) });
    $("#layers").replaceChildren(...["photo", ...this.#status.models].map((name) => this.#button(name)));

    const url = overlayAddress(this.#status, this.#layer, { ...place, x: region[0], y: region[1] }, 2048);
    if (url === this.#drawn) return;
    this.#drawn = url;
    const overlay = this.#layer === "photo" ? null : { box: region, bitmap: await picture(url) };
    if (place === this.#place && url === this.#drawn) this.viewer.mark({ overlay });
  }

  #button(name) {
    const onclick = () => {
      this.#layer = name;
      this.#refresh().catch(showError);
    };
    return element("button", { onclick, ariaPressed: String(name === this.#layer) }, name);
  }
}

/** The taught model's address changes as it learns, so that no browser shows an old picture. */
export function overlayAddress(status, model, { image, x, y }, side) {
  const version = model === "taught" ? status.taught.inputs : "";
  return address(`images/${image}/overlay/${model}`, { x, y, side, version });
}
