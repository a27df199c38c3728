// Follows the pointer over the close view: shows the brush's outline, and records its strokes.

import { $, clamp } from "./common.js";

const [MOST_POINTS, SMALLEST_RADIUS, LARGEST_RADIUS] = [2000, 0.5, 4096]; // that the server takes

export class Brush {
  #canvas = $("#close canvas");
  #pointer = null; // its last event over the canvas
  #isOn = false;
  #isLifted = false;

  /** `onHover` gets the point under the pointer, or null. */
  constructor(viewer, onHover) {
    Object.assign(this, { viewer, onHover });
    for (const type of ["pointerover", "pointermove", "pointerleave", "wheel"]) {
      this.#canvas.addEventListener(type, (event) => {
        this.#pointer = type === "pointerleave" ? null : event;
        this.show();
      });
    }
    // While Space is held, a drag moves the image, as in other programs for painting.
    for (const type of ["keydown", "keyup", "blur"]) {
      addEventListener(type, ({ key = " " }) => {
        if (key === " ") this.#isLifted = type === "keydown";
        this.show();
      });
    }
    $("#size").oninput = () => this.show();
  }

  get isDown() {
    return this.#isOn && !this.#isLifted;
  }

  /** Its size is on the screen, so zooming in gives a finer brush. */
  get #radius() {
    return clamp($("#size").valueAsNumber / 2 / this.viewer.unit, SMALLEST_RADIUS, LARGEST_RADIUS);
  }

  show(isOn = this.#isOn) {
    this.#isOn = isOn;
    this.#canvas.classList.toggle("brushing", this.isDown);
    $("#brush").hidden = !(this.isDown && this.#pointer);
    this.onHover(this.#pointer && this.viewer.pointAt(this.#pointer));
    if (!this.#pointer) return;
    const { left, top } = this.#canvas.getBoundingClientRect();
    const place = { left: `${this.#pointer.clientX - left}px`, top: `${this.#pointer.clientY - top}px` };
    Object.assign($("#brush").style, place, { width: `${2 * this.#radius * this.viewer.unit}px` });
  }

  /** Records a stroke of { radius, points } from a press, and calls back as it grows and ends. */
  drag(down, onGrow, onEnd) {
    const stroke = { radius: Number(this.#radius.toFixed(2)), points: [] };
    const end = () => {
      this.#canvas.onpointermove = this.#canvas.onpointerup = this.#canvas.onpointercancel = null;
      onEnd(stroke);
    };
    const extend = (event) => {
      const { x, y } = this.viewer.pointAt(event);
      stroke.points.push([x, y].map((value) => Number(value.toFixed(2))));
      onGrow(stroke);
      if (stroke.points.length < MOST_POINTS) return;
      end();
      this.drag(event, onGrow, onEnd);
    };
    this.#canvas.setPointerCapture(down.pointerId);
    Object.assign(this.#canvas, { onpointermove: extend, onpointerup: end, onpointercancel: end });
    extend(down);
  }
}
