// Shows the close view and the whole image, and lets the user zoom and look around.

import { $, clamp, picture, remembering, showError } from "./common.js";
import { Drawing, boxOf, magnification, pointAt, spanToFit } from "./drawing.js";
import { photoAddress } from "./photos.js";

const WHOLE_SIDE = 1024; // A larger image comes shrunk, and its close view is fetched apart.
const USUAL_SPAN = 110; // pixels across the close view, as the network sees them
const FEWEST_PIXELS = 12;
const RING = 7; // the radius of an answer's mark, on the screen

const pictureAt = remembering(40, picture);

export class Viewer {
  #close = $("#close canvas");
  #whole = $("#whole canvas");
  #scene = null; // { image, width, height, scale, photo, detail }
  #view = { x: 0, y: 0, span: 1 };
  #isAsking = false; // The view then stays full, and zooms about the mark.
  #zoom = 1; // stays from spot to spot
  #timer = 0;
  #marks = { spot: null, points: [], strokes: [], prediction: null, hidden: false };
  listener = null; // has moved(middle) and picked(pixel). If its pressed(event) holds, it takes the drag.

  constructor() {
    new ResizeObserver(() => this.#moved()).observe(this.#close);
    this.#close.onpointerdown = (event) => this.#scene && !this.listener?.pressed(event) && this.#drag(event);
    this.#close.oncontextmenu = (event) => event.preventDefault();
    this.#close.onwheel = (event) => {
      event.preventDefault();
      this.zoomBy(Math.exp(-clamp(event.deltaY, -100, 100) / (event.ctrlKey ? 100 : 400)), this.pointAt(event));
    };
    this.#whole.onclick = (event) => {
      if (this.#scene) this.#moved(pointAt(this.#whole, this.#wholeView(), event));
    };
    $("#zoom-in").onclick = () => this.zoomBy(1.5);
    $("#zoom-out").onclick = () => this.zoomBy(1 / 1.5);
    $("#fit").onclick = () => this.#scene && this.#moved(this.#fitted([0, 0, this.#scene.width, this.#scene.height]));
    $("#sliders").oninput = () => {
      $("#strip").style.setProperty("--light", 2 ** $("#brightness").valueAsNumber);
      this.#draw();
    };
  }

  /** The screen's pixels for each of the image's. */
  get unit() {
    return magnification(this.#close, this.#view);
  }

  pointAt(event) {
    return pointAt(this.#close, this.#view, event);
  }

  /** Fetches all that is needed to show a spot at once. */
  async load(place, spot) {
    const scene = { ...place, image: spot.image };
    return { ...scene, ...(await this.#photos(scene, this.#around(scene, spot))) };
  }

  showSpot(scene, spot) {
    this.#show(scene, this.#around(scene, spot), spot);
  }

  showRegion(scene) {
    this.#show(scene, this.#fitted(scene.region), null);
  }

  /** Fetches the photos again, after the user has chosen other bands. */
  reload() {
    this.#moved();
  }

  /** Changes what is drawn over the photo: the `spot`, `points`, `strokes` or a `prediction`. */
  mark(changes) {
    Object.assign(this.#marks, changes);
    this.#draw();
  }

  /** Zooms about the spot that is asked, or else about a point that stays where it is. */
  zoomBy(factor, point = this.#marks.spot ?? this.#view) {
    if (!this.#scene) return;
    const [scene, view, { spot }] = [this.#scene, this.#view, this.#marks];
    const span = clamp(view.span / factor, FEWEST_PIXELS, 1.5 * Math.max(scene.width, scene.height, FEWEST_PIXELS));
    const closer = (axis) => point[axis] + ((view[axis] - point[axis]) * span) / view.span;
    if (!this.#isAsking || !spot) return this.#moved({ x: closer("x"), y: closer("y"), span });
    this.#zoom = USUAL_SPAN / (scene.scale * span);
    this.#moved({ x: spot.x + 0.5, y: spot.y + 0.5, span });
  }

  #show(scene, view, spot) {
    [this.#scene, this.#isAsking] = [scene, Boolean(spot)];
    this.#whole.style.aspectRatio = clamp(scene.width / scene.height, 1, 2);
    Object.assign(this.#marks, { spot, points: [], strokes: [], prediction: null });
    this.#moved(view);
  }

  #around(scene, spot) {
    const widest = spanToFit(this.#close, scene.width, scene.height, Math.max);
    const span = Math.min(Math.max(USUAL_SPAN / (scene.scale * this.#zoom), FEWEST_PIXELS), widest);
    return this.#full(scene, { x: spot.x + 0.5, y: spot.y + 0.5, span });
  }

  /** Shifts a view off the image's edge, so that the image fills as much of it as it can. */
  #full({ width, height }, view) {
    const [left, top] = boxOf(this.#close, view);
    const [across, down] = [Math.min(view.x - left, width / 2), Math.min(view.y - top, height / 2)];
    return { x: clamp(view.x, across, width - across), y: clamp(view.y, down, height - down), span: view.span };
  }

  #fitted([left, top, right, bottom], canvas = this.#close) {
    return { x: (left + right) / 2, y: (top + bottom) / 2, span: spanToFit(canvas, right - left, bottom - top) };
  }

  #wholeView() {
    return this.#fitted([0, 0, this.#scene.width, this.#scene.height], this.#whole);
  }

  async #photos({ image, width, height }, view) {
    const whole = pictureAt(photoAddress(image, { side: WHOLE_SIDE }));
    if (Math.max(width, height) <= WHOLE_SIDE || !this.#close.clientWidth) return { photo: await whole };
    const [left, top, right, bottom] = boxOf(this.#close, view);
    const box = [
      clamp(Math.floor(left), 0, width - 1),
      clamp(Math.floor(top), 0, height - 1),
      clamp(Math.ceil(right), 1, width),
      clamp(Math.ceil(bottom), 1, height),
    ];
    const [photo, bitmap] = await Promise.all([whole, pictureAt(photoAddress(image, { box, side: 1536 }))]);
    return { photo, detail: { box, bitmap } };
  }

  #moved(changes = {}) {
    const scene = this.#scene;
    if (!scene || !this.#close.clientWidth) return;
    const { x, y, span } = { ...this.#view, ...changes };
    const inside = { x: clamp(x, 0.5, scene.width - 0.5), y: clamp(y, 0.5, scene.height - 0.5), span };
    const view = (this.#view = this.#isAsking ? this.#full(scene, inside) : inside);
    this.#draw();
    clearTimeout(this.#timer);
    this.#timer = setTimeout(async () => {
      if (!this.#isAsking) this.listener?.moved({ x: Math.floor(view.x), y: Math.floor(view.y) });
      const photos = await this.#photos(scene, view).catch(showError);
      if (view !== this.#view) return;
      Object.assign(scene, photos);
      this.#draw();
    }, 120);
  }

  #drag(down) {
    const [start, unit] = [this.#view, this.unit];
    let hasMoved = false;
    this.#close.setPointerCapture(down.pointerId);
    this.#close.onpointermove = ({ clientX, clientY }) => {
      const [across, along] = [clientX - down.clientX, clientY - down.clientY];
      hasMoved ||= Math.hypot(across, along) > 4;
      if (hasMoved) this.#moved({ x: start.x - across / unit, y: start.y - along / unit });
    };
    this.#close.onpointerup = this.#close.onpointercancel = (up) => {
      this.#close.onpointermove = this.#close.onpointerup = this.#close.onpointercancel = null;
      const { x, y } = this.pointAt(up);
      const isInside = x >= 0 && y >= 0 && x < this.#scene.width && y < this.#scene.height;
      // A click inside an answer's ring means that answer.
      const distance = (point) => Math.hypot(point.x + 0.5 - x, point.y + 0.5 - y) * unit;
      const [near] = this.#marks.points.filter((own) => distance(own) <= RING + 2).sort((a, b) => distance(a) - distance(b));
      const pixel = { x: near?.x ?? Math.floor(x), y: near?.y ?? Math.floor(y) };
      if (up.type === "pointerup" && !down.button && !hasMoved && isInside) this.listener?.picked(pixel);
    };
  }

  #draw() {
    if (!this.#scene || !this.#close.clientWidth) return;
    const { photo, detail, width, height } = this.#scene;
    const { spot, points, strokes, prediction, hidden } = this.#marks;
    const [close, whole] = [new Drawing(this.#close, this.#view), new Drawing(this.#whole, this.#wholeView())];
    for (const drawing of [close, whole]) {
      drawing.photos([{ bitmap: photo, box: [0, 0, width, height] }, detail], $("#brightness").valueAsNumber);
      if (prediction && !hidden) drawing.prediction(prediction, $("#opacity").valueAsNumber, drawing === close);
    }
    whole.frame(boxOf(this.#close, this.#view));
    if (hidden) return;
    close.strokes(strokes, this.#scene);
    for (const point of points) close.ring(point, RING, point.color, "#fff");
    if (spot) close.marker(spot);
    if (spot) whole.ring(spot, 6);
  }
}
