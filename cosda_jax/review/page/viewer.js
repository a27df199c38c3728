// Draws the close view and the whole image, and lets the user zoom and look around.

import { $, address, picture, remembering, showError } from "./common.js";

const WHOLE_SIDE = 1024; // A larger image comes shrunk, and its close view is fetched apart.
const USUAL_SPAN = 110; // pixels across the close view, as the network sees them
const FEWEST_PIXELS = 12;
const RING = 7; // the radius of a correction's mark, on the screen
const MARK = "#ffd21f";

const pictureAt = remembering(40, picture);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

export class Viewer {
  #close = $("#close canvas");
  #whole = $("#whole canvas");
  #scene = null; // { image, width, height, scale, photo, detail }
  #view = { x: 0, y: 0, span: 1 }; // The span is of the canvas's shorter side.
  #zoom = 1; // stays from spot to spot
  #timer = 0;
  #marks = { spot: null, points: [], overlay: null, hidden: false };
  onPick = () => {};
  onMove = () => {};

  constructor() {
    new ResizeObserver(() => this.#moved()).observe(this.#close);
    this.#close.addEventListener("pointerdown", (event) => this.#drag(event));
    this.#close.addEventListener("wheel", (event) => {
      event.preventDefault();
      this.zoomBy(Math.exp(-clamp(event.deltaY, -100, 100) / 400));
    });
    this.#whole.addEventListener("click", (event) => {
      if (!this.#scene) return;
      Object.assign(this.#view, pointAt(this.#whole, this.#wholeView(), event));
      this.#moved();
    });
    $("#zoom-in").onclick = () => this.zoomBy(1.5);
    $("#zoom-out").onclick = () => this.zoomBy(1 / 1.5);
  }

  /** Fetches all that is needed to show a spot at once. */
  async load(place, spot) {
    const scene = { ...place, image: spot.image };
    const [photo, detail] = await Promise.all([
      pictureAt(address(`images/${spot.image}/photo`, { side: WHOLE_SIDE })),
      this.#detail(scene, this.#around(scene, spot)),
    ]);
    return { ...scene, photo, detail };
  }

  showSpot(scene, spot) {
    this.#show(scene, this.#around(scene, spot), spot);
  }

  showRegion(scene) {
    const [left, top, right, bottom] = scene.region;
    const span = spanToFit(this.#close, right - left, bottom - top);
    this.#show(scene, { x: (left + right) / 2, y: (top + bottom) / 2, span }, null);
  }

  /** Changes what is drawn over the photo: the `spot`, answered `points`, or an `overlay`. */
  mark(changes) {
    Object.assign(this.#marks, changes);
    this.#draw();
  }

  zoomBy(factor) {
    if (!this.#scene) return;
    const span = this.#allowed(this.#scene, this.#view.span / factor);
    const { spot } = this.#marks;
    if (spot) {
      // The marked pixel stays where it is.
      const ratio = span / this.#view.span;
      for (const axis of "xy") this.#view[axis] += (spot[axis] + 0.5 - this.#view[axis]) * (1 - ratio);
      this.#zoom = USUAL_SPAN / (this.#scene.scale * span);
    }
    this.#view.span = span;
    this.#moved();
  }

  #show(scene, view, spot) {
    this.#scene = scene;
    this.#view = view;
    this.#whole.style.aspectRatio = clamp(scene.width / scene.height, 1, 2);
    Object.assign(this.#marks, { spot, points: [], overlay: null });
    this.#moved();
  }

  #around(scene, spot) {
    const span = this.#allowed(scene, USUAL_SPAN / (scene.scale * this.#zoom));
    return { x: spot.x + 0.5, y: spot.y + 0.5, span };
  }

  #allowed(scene, span) {
    return clamp(span, FEWEST_PIXELS, Math.max(1.5 * scene.width, 1.5 * scene.height, FEWEST_PIXELS));
  }

  #wholeView() {
    const { width, height } = this.#scene;
    return { x: width / 2, y: height / 2, span: spanToFit(this.#whole, width, height) };
  }

  async #detail(scene, view) {
    if (Math.max(scene.width, scene.height) <= WHOLE_SIDE || !this.#close.clientWidth) return null;
    const [left, top, right, bottom] = boxOf(this.#close, view);
    const box = [
      clamp(Math.floor(left), 0, scene.width - 1),
      clamp(Math.floor(top), 0, scene.height - 1),
      clamp(Math.ceil(right), 1, scene.width),
      clamp(Math.ceil(bottom), 1, scene.height),
    ];
    return { box, bitmap: await pictureAt(address(`images/${scene.image}/photo`, { box, side: 1536 })) };
  }

  #moved() {
    const [scene, view] = [this.#scene, this.#view];
    if (!scene || !this.#close.clientWidth) return;
    view.x = clamp(view.x, 0.5, scene.width - 0.5);
    view.y = clamp(view.y, 0.5, scene.height - 0.5);
    this.#draw();
    clearTimeout(this.#timer);
    this.#timer = setTimeout(async () => {
      this.onMove({ x: Math.floor(view.x), y: Math.floor(view.y) });
      scene.detail = await this.#detail(scene, view).catch(showError);
      if (scene.detail) this.#draw();
    }, 120);
  }

  #drag(down) {
    if (!this.#scene || down.button) return;
    const start = { ...this.#view };
    const unit = 1 / magnification(this.#close, start);
    let hasMoved = false;
    this.#close.setPointerCapture(down.pointerId);
    this.#close.onpointermove = ({ clientX, clientY }) => {
      const [across, along] = [clientX - down.clientX, clientY - down.clientY];
      hasMoved ||= Math.hypot(across, along) > 4;
      if (!hasMoved) return;
      Object.assign(this.#view, { x: start.x - across * unit, y: start.y - along * unit });
      this.#moved();
    };
    this.#close.onpointerup = this.#close.onpointercancel = (up) => {
      this.#close.onpointermove = this.#close.onpointerup = null;
      const { x, y } = pointAt(this.#close, this.#view, up);
      const isInside = x >= 0 && y >= 0 && x < this.#scene.width && y < this.#scene.height;
      // A click inside a correction's ring means that correction.
      const distance = (point) => Math.hypot(point.x + 0.5 - x, point.y + 0.5 - y) / unit;
      const [near] = this.#marks.points.filter((own) => distance(own) <= RING + 2).sort((a, b) => distance(a) - distance(b));
      const pixel = { x: near?.x ?? Math.floor(x), y: near?.y ?? Math.floor(y) };
      if (up.type === "pointerup" && !hasMoved && isInside) this.onPick(pixel);
    };
  }

  #draw() {
    if (!this.#scene || !this.#close.clientWidth) return;
    const { photo, detail, width, height } = this.#scene;
    const { spot, points, overlay, hidden } = this.#marks;
    const layers = [{ bitmap: photo, box: [0, 0, width, height] }, detail, !hidden && overlay];

    const close = new Painter(this.#close, this.#view, layers);
    for (const point of hidden ? [] : points) close.ring(point, RING, point.color, "#fff");
    if (spot && !hidden) close.marker(spot);

    const whole = new Painter(this.#whole, this.#wholeView(), layers);
    whole.frame(boxOf(this.#close, this.#view));
    if (spot && !hidden) whole.ring(spot, 6, MARK);
  }
}

const magnification = (canvas, view) => Math.min(canvas.clientWidth, canvas.clientHeight) / view.span;

function spanToFit({ clientWidth, clientHeight }, width, height) {
  return Math.min(clientWidth, clientHeight) / Math.min(clientWidth / width, clientHeight / height);
}

function boxOf(canvas, view) {
  const unit = 2 * magnification(canvas, view);
  const [across, down] = [canvas.clientWidth / unit, canvas.clientHeight / unit];
  return [view.x - across, view.y - down, view.x + across, view.y + down];
}

function pointAt(canvas, view, event) {
  const [left, top] = boxOf(canvas, view);
  const [bounds, unit] = [canvas.getBoundingClientRect(), magnification(canvas, view)];
  return { x: left + (event.clientX - bounds.left) / unit, y: top + (event.clientY - bounds.top) / unit };
}

/** Paints on one canvas, taking places in the image's pixels and sizes in the screen's. */
class Painter {
  constructor(canvas, view, layers) {
    canvas.width = Math.round(canvas.clientWidth * devicePixelRatio);
    canvas.height = Math.round(canvas.clientHeight * devicePixelRatio);
    this.pen = canvas.getContext("2d");
    this.pen.scale(devicePixelRatio, devicePixelRatio);
    this.unit = magnification(canvas, view);
    [this.left, this.top] = boxOf(canvas, view);
    // Smooth while shapes matter, and sharp once single pixels do.
    this.pen.imageSmoothingEnabled = this.unit < 12;
    for (const { bitmap, box } of layers.filter(Boolean)) this.pen.drawImage(bitmap, ...this.#rectangle(box));
  }

  /** Surrounds a pixel, and points at it from four sides, without covering it. */
  marker(spot) {
    const [x, y] = this.#middle(spot);
    const half = Math.max(this.unit / 2 + 2.5, 6);
    const path = new Path2D();
    path.rect(x - half, y - half, 2 * half, 2 * half);
    for (const [across, down] of [[1, 0], [0, 1], [-1, 0], [0, -1]]) {
      path.moveTo(x + across * (half + 16), y + down * (half + 16));
      path.lineTo(x + across * (half + 42), y + down * (half + 42));
    }
    this.#stroke(path, MARK, 1.5);
  }

  ring(point, radius, color, edge) {
    const path = new Path2D();
    path.arc(...this.#middle(point), radius, 0, 2 * Math.PI);
    this.#stroke(path, color, 2.5, edge);
  }

  frame(box) {
    const path = new Path2D();
    path.rect(...this.#rectangle(box));
    this.#stroke(path, "#fff", 1, "#0004");
  }

  // An edge keeps a line visible on any ground.
  #stroke(path, color, width, edge = "#000a") {
    for (const [strokeStyle, lineWidth] of [[edge, width + 2], [color, width]]) {
      Object.assign(this.pen, { strokeStyle, lineWidth, lineCap: "round" }).stroke(path);
    }
  }

  #middle({ x, y }) {
    return [(x + 0.5 - this.left) * this.unit, (y + 0.5 - this.top) * this.unit];
  }

  #rectangle([left, top, right, bottom]) {
    return [left - this.left, top - this.top, right - left, bottom - top].map((n) => n * this.unit);
  }
}
