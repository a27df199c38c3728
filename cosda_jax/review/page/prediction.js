// Turns a picture of class indices into a tint, outlines, and the class at any point.

import { picture } from "./common.js";

const MOST_EDGES = 60_000; // More would hide the photo, and make every frame slow.

export class Prediction {
  #indices;

  /** `box` is the part of the image that the picture at `url` covers. */
  static async load(url, box, run) {
    return new Prediction(await picture(url), box, run);
  }

  constructor(bitmap, box, { classes, background }) {
    const { width, height } = bitmap;
    const pen = new OffscreenCanvas(width, height).getContext("2d", { willReadFrequently: true });
    pen.drawImage(bitmap, 0, 0);
    const data = pen.getImageData(0, 0, width, height);
    const pixels = new Uint32Array(data.data.buffer);
    this.#indices = new Uint8Array(pixels); // the low byte is the red channel

    const palette = new DataView(new ArrayBuffer(4 * 256));
    classes.forEach(({ color }, index) => index === background || palette.setUint32(4 * index, Number(`0x${color.slice(1)}ff`)));
    const colors = new Uint32Array(palette.buffer);
    for (let place = 0; place < pixels.length; place++) pixels[place] = colors[this.#indices[place]];
    pen.putImageData(data, 0, 0);
    Object.assign(this, { box, tint: pen.canvas, outlines: outlines(this.#indices, width) });
  }

  classAt({ x, y }) {
    const [left, top, right, bottom] = this.box;
    if (x < left || y < top || x >= right || y >= bottom) return undefined;
    const { width, height } = this.tint;
    const [column, row] = [((x - left) * width) / (right - left), ((y - top) * height) / (bottom - top)];
    return this.#indices[Math.floor(row) * width + Math.floor(column)];
  }
}

function outlines(indices, width) {
  const edges = [];
  for (let place = 0; place < indices.length && edges.length < MOST_EDGES; place++) {
    const [x, y] = [place % width, Math.floor(place / width)];
    if (x && indices[place] !== indices[place - 1]) edges.push(`M${x} ${y}v1`);
    if (y && indices[place] !== indices[place - width]) edges.push(`M${x} ${y}h1`);
  }
  return new Path2D(edges.length < MOST_EDGES ? edges.join("") : "");
}
