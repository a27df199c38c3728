// Shows one image with its prediction, and lets the user paint on it or name single pixels.

import { Brush } from "./brush.js";
import { $, address, get, label, segments, showError, swatch } from "./common.js";
import { History, reported } from "./history.js";
import { Prediction } from "./prediction.js";
import { MEANINGS, definitions } from "./terms.js";

const SLOW_MILLISECONDS = 500;

export const linkTo = ({ image, x, y }) => `#image/${image}/${x}/${y}`;

export class Painting {
  #place = null; // { image, x, y }, which picks the region of a large scene
  #scene = null; // once it is on show
  #status = null;
  #history = null;
  #brush;
  #tool = "pointer";
  #class = 0; // that the brush paints
  #spot = null; // that the pointer has marked
  #saved = { points: [], strokes: [] };
  #pending = []; // strokes that are drawn before the server lists them
  #layer = null; // a model's name or "photo", if the user chose one; otherwise the newest model is shown
  #prediction = null;
  #wanted = ""; // the address of the prediction to show
  #fetching = Promise.resolve();
  #turn = 0; // tells a reply that has been overtaken
  visited = null; // the image that was last open, with its `rank` in the gallery

  constructor(run, viewer, keypad, onChange) {
    Object.assign(this, { run, viewer, keypad, onChange });
    this.#brush = new Brush(viewer, (point) => this.#hover(point));
    for (const button of $("#tools").children) button.onclick = () => this.choose(button.value);
  }

  async open(status, image, x, y) {
    Object.assign($("#waiting"), { hidden: false, textContent: "Loading…" });
    this.keypad.receiver = this.viewer.listener = this;
    const place = (this.#place = { image, x, y });
    [this.#status, this.#history] = [status, new History(`image ${image}`)];
    $("#last").textContent = "";
    this.#ask(null);
    if (image === undefined) {
      const first = this.visited ?? (await get("images", { count: 1 })).images[0];
      return place === this.#place && location.replace(linkTo(first));
    }
    this.visited = place;
    const [scene] = await Promise.all([
      get(`images/${image}`, { x, y }).then((own) => this.viewer.load(own, place)),
      this.#drawPager(place),
    ]);
    if (place !== this.#place) return;
    this.viewer.showRegion((this.#scene = scene));
    $("#waiting").hidden = true;
    $("#whole figcaption").textContent = scene.name;
    await this.#refresh();
  }

  close() {
    this.#place = this.#scene = this.#prediction = this.viewer.listener = null;
    [this.#saved, this.#pending, this.#wanted] = [{ points: [], strokes: [] }, [], ""];
    $("#preview").textContent = "";
    $("#previous").disabled = $("#next").disabled = true;
    this.#brush.show(false);
  }

  /** Follows every answer and stroke, another tab's too, and the model as soon as it has learnt. */
  update(status) {
    const state = ({ version, isBehind, taught }) => `${version} ${isBehind} ${taught?.inputs}`;
    const isNew = state(status) !== state(this.#status);
    this.#status = status;
    if (isNew) this.#refresh().catch(showError);
  }

  choose(tool, index = this.#class) {
    if (this.run.canTeach) [this.#tool, this.#class] = [tool, index];
    if (this.#place) this.#ask(null);
  }

  /** The keypad's keys name the marked pixel or, without one, choose what to paint. */
  answer(answer, name) {
    if (this.#spot) this.#change(this.#history.answer(this.#marked(answer, name)));
    else if (answer !== null) this.choose("brush", answer);
  }

  undo() {
    const entry = this.#undoable();
    if (entry) this.#change(this.#history.undo(entry));
  }

  redo() {
    if (this.#history.next) this.#change(this.#history.redo());
  }

  escape() {
    if (this.#spot) this.#ask(null);
    else location.assign("#gallery");
  }

  moved(middle) {
    const [left, top, right, bottom] = this.#saved.region ?? [];
    if (!this.#scene || (middle.x >= left && middle.x < right && middle.y >= top && middle.y < bottom)) return;
    Object.assign(this.#place, middle);
    this.#refresh().catch(showError);
  }

  picked(pixel) {
    if (this.run.canTeach && this.#tool === "pointer") this.#ask({ image: this.#place.image, ...pixel });
  }

  pressed(event) {
    if (!this.#scene || !this.#brush.isDown || event.button || !event.isPrimary) return false;
    // These are taken now, since a key may open another image before the stroke ends.
    const [history, scene] = [this.#history, this.#scene];
    const answer = this.#tool === "eraser" ? null : this.#class;
    const name = answer === null ? "eraser" : this.keypad.nameOf(answer);
    const grow = (stroke) => {
      if (scene !== this.#scene) return stroke.points.pop();
      if (!this.#pending.includes(stroke)) this.#pending.push(Object.assign(stroke, { class: answer }));
      this.#drawMarks();
    };
    const end = (stroke) => {
      const { radius, points } = stroke;
      const saving = history.answer({ stroke: { image: scene.image, radius, points }, place: scene.name, answer, name });
      this.#change(saving.finally(() => (stroke.isSettled = true)));
    };
    this.#brush.drag(event, grow, end);
    return true;
  }

  get #layers() {
    const { models, teach, strokes } = this.#status;
    return [...new Set(["photo", ...models, ...(teach || strokes ? ["taught"] : [])])];
  }

  #ask(spot) {
    this.#spot = spot;
    this.viewer.mark({ spot: this.#scene && spot });
    const [question, hint] = this.#words();
    [$("#question").textContent, $("#hint").textContent] = [question, hint];
    for (const button of $("#tools").children) button.ariaPressed = String(button.value === this.#tool);
    this.#brush.show(this.#tool !== "pointer");
    $("#brush").style.background = this.#tool === "brush" ? `${this.run.classes[this.#class].color}99` : "";
    this.keypad.highlight(this.#tool === "brush" ? this.#class : undefined);
    this.keypad.enable(this.run.canTeach, this.#undoable(), this.#history.next);
    $("#unsure").disabled = !spot;
  }

  #words() {
    if (!this.run.canTeach) return ["Look closer", "Only a run of auto can be taught."];
    if (this.#spot) return ["What is at the mark?", "Escape removes the mark."];
    return {
      pointer: ["Choose a class to paint with", "Or click one pixel, and then name it."],
      brush: [`Painting “${this.keypad.nameOf(this.#class)}”`, "Short strokes well inside a thing are enough."],
      eraser: ["Erasing", "This removes your own paint and answers."],
    }[this.#tool];
  }

  /** Returns the marked pixel's answer, if it has one. Without a mark, it is the last change here. */
  #undoable() {
    const spot = this.#spot;
    if (!spot) return this.#history.last;
    const point = this.#saved.points.find(({ x, y }) => x === spot.x && y === spot.y);
    return point && { ...this.#marked(point.class, this.keypad.nameOf(point.class)), id: point.id };
  }

  #marked(answer, name) {
    const spot = this.#spot;
    return { spot, place: `${this.#scene.name} at ${spot.x}, ${spot.y}`, answer, name };
  }

  async #change(saving) {
    if (this.#place) this.#ask(null); // at once, so that the user can go on while this is saved
    if (await reported(saving)) this.#layer = null;
    await this.onChange();
    await this.#refresh().catch(showError);
  }

  async #refresh() {
    if (!this.#scene) return;
    const [scene, { x, y }, turn] = [this.#scene, this.#place, ++this.#turn];
    const settled = this.#pending.filter((stroke) => stroke.isSettled);
    const saved = await get(`images/${scene.image}`, { x, y });
    if (turn !== this.#turn || scene !== this.#scene) return;
    [this.#saved, this.#pending] = [saved, this.#pending.filter((stroke) => !settled.includes(stroke))];
    this.#drawMarks();
    this.#ask(this.#spot);
    this.#drawLayer();
  }

  #drawMarks() {
    const colored = (unnamed) => (own) => ({ ...own, color: this.run.classes[own.class]?.color ?? unnamed });
    const strokes = [...this.#saved.strokes, ...this.#pending].map(colored(null));
    this.viewer.mark({ points: this.#saved.points.map(colored("#aaa")), strokes });
  }

  /** Until the taught model has caught up, its layer shows what the answers spread to at once. */
  #drawLayer() {
    const [layers, { isBehind, taught, version }, { region }] = [this.#layers, this.#status, this.#saved];
    const layer = layers.includes(this.#layer) ? this.#layer : layers.at(-1);
    segments($("#layers"), layers, layer, (name) => {
      this.#layer = name;
      this.#drawLayer();
    });
    for (const button of $("#layers").children) button.title = MEANINGS[button.textContent] ?? "";
    $("#meanings").replaceChildren(definitions(layers.slice(1)));

    const model = layer === "taught" && (isBehind || !taught) ? "live" : layer;
    const query = { x: region[0], y: region[1], side: 2048, version: { live: version, taught: taught?.inputs }[model] ?? "" };
    const url = address(`images/${this.#scene.image}/classes/${model}`, query);
    if (url === this.#wanted) return;
    this.#wanted = url;
    // One is fetched at a time, and none that a later stroke has already outdated.
    const show = async () => {
      const scene = this.#scene;
      if (url !== this.#wanted) return;
      const slow = setTimeout(() => ($("#preview").textContent = "Predicting…"), SLOW_MILLISECONDS);
      const loading = model === "photo" ? Promise.resolve(null) : Prediction.load(url, region, this.run);
      const prediction = await loading.finally(() => clearTimeout(slow));
      if (scene !== this.#scene) return;
      this.viewer.mark({ prediction: (this.#prediction = prediction) });
      $("#preview").textContent = model === "live" ? "Preview, until the model has learnt" : "";
      this.#brush.show();
    };
    this.#fetching = this.#fetching.then(show).catch((error) => url === this.#wanted && showError(error));
  }

  async #drawPager(place) {
    const search = $("#find-image").value;
    const { place: rank, count, ...neighbours } = await get(`images/${place.image}/neighbours`, { search });
    if (place !== this.#place) return;
    place.rank = rank;
    $("#pager span").textContent = `${rank} of ${count}`;
    for (const [side, other] of Object.entries(neighbours)) {
      Object.assign($(`#${side}`), { disabled: !other, onclick: () => location.replace(linkTo(other)) });
    }
  }

  #hover(point) {
    const own = point && this.run.classes[this.#prediction?.classAt(point)];
    $("#under").hidden = !own;
    if (own) $("#under").replaceChildren(swatch(own.color), label(own.name));
  }
}
