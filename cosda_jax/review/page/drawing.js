// Draws on one canvas, taking places in the image's pixels and sizes in the screen's.
// A view is { x, y, span }: its middle, and the image's pixels across the canvas's shorter side.

const MARK = "#ffd21f";

export const magnification = (canvas, view) => Math.min(canvas.clientWidth, canvas.clientHeight) / view.span;

/** Gives the span that shows all of a part of the image or, with `Math.max`, fills the canvas with it. */
export function spanToFit({ clientWidth, clientHeight }, width, height, choose = Math.min) {
  return Math.min(clientWidth, clientHeight) / choose(clientWidth / width, clientHeight / height);
}

export function boxOf(canvas, view) {
  const unit = 2 * magnification(canvas, view);
  const [across, down] = [canvas.clientWidth / unit, canvas.clientHeight / unit];
  return [view.x - across, view.y - down, view.x + across, view.y + down];
}

export function pointAt(canvas, view, event) {
  const [left, top] = boxOf(canvas, view);
  const [bounds, unit] = [canvas.getBoundingClientRect(), magnification(canvas, view)];
  return { x: left + (event.clientX - bounds.left) / unit, y: top + (event.clientY - bounds.top) / unit };
}

export class Drawing {
  constructor(canvas, view) {
    canvas.width = Math.round(canvas.clientWidth * devicePixelRatio);
    canvas.height = Math.round(canvas.clientHeight * devicePixelRatio);
    this.pen = canvas.getContext("2d");
    this.pen.scale(devicePixelRatio, devicePixelRatio);
    this.size = [canvas.clientWidth, canvas.clientHeight];
    this.unit = magnification(canvas, view);
    [this.left, this.top] = boxOf(canvas, view);
  }

  /** Draws photos over each other. Each stop doubles their light, in a way that Safari has too. */
  photos(layers, stops) {
    // Smooth while shapes matter, and sharp once single pixels do.
    this.pen.imageSmoothingEnabled = this.unit < 12;
    for (const { bitmap, box } of layers.filter(Boolean)) this.pen.drawImage(bitmap, ...this.#rectangle(box));
    for (let rest = stops; rest > 0; rest--) {
      const adding = { globalCompositeOperation: "lighter", globalAlpha: 2 ** Math.min(rest, 1) - 1 };
      this.#with(adding, (pen) => pen.drawImage(pen.canvas, 0, 0, ...this.size));
    }
    const dimming = { globalCompositeOperation: "source-atop", globalAlpha: 1 - 2 ** stops };
    if (stops < 0) this.#with(dimming, (pen) => pen.fillRect(0, 0, ...this.size));
  }

  prediction({ tint, outlines, box }, opacity, isOutlined) {
    const [left, top, width, height] = this.#rectangle(box);
    this.#with({ globalAlpha: opacity, imageSmoothingEnabled: width < tint.width }, (pen) => {
      pen.transform(width / tint.width, 0, 0, height / tint.height, left, top);
      pen.drawImage(tint, 0, 0);
      const line = { globalAlpha: Math.min(2 * opacity, 0.7), strokeStyle: "#fff", lineWidth: tint.width / width };
      if (isOutlined) Object.assign(pen, line).stroke(outlines);
    });
  }

  /** Draws strokes in order, on a sheet of their own, so that an eraser removes only paint. */
  strokes(strokes, { width, height }) {
    if (!strokes.length) return;
    const sheet = new OffscreenCanvas(this.pen.canvas.width, this.pen.canvas.height).getContext("2d");
    sheet.scale(devicePixelRatio * this.unit, devicePixelRatio * this.unit);
    sheet.translate(-this.left, -this.top);
    sheet.clip(new Path2D(`M0 0h${width}v${height}H0z`));
    sheet.lineCap = sheet.lineJoin = "round";
    for (const { color, radius, points } of strokes) {
      sheet.globalCompositeOperation = color ? "source-over" : "destination-out";
      Object.assign(sheet, { strokeStyle: color ?? "#000", lineWidth: 2 * radius });
      sheet.stroke(new Path2D(`M${points.join("L")}h0.01`)); // a line of no length is not drawn
    }
    // Four white shadows make an edge, which sets the paint off from a prediction of its colour.
    for (const [across, down] of [[1, 1], [1, -1], [-1, 1], [-1, -1]]) {
      const edge = { shadowColor: "#fff", shadowOffsetX: across * devicePixelRatio, shadowOffsetY: down * devicePixelRatio };
      this.#with(edge, (pen) => pen.drawImage(sheet.canvas, 0, 0, ...this.size));
    }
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
    this.#line(path, MARK, 1.5);
  }

  ring(point, radius, color = MARK, edge = undefined) {
    const path = new Path2D();
    path.arc(...this.#middle(point), radius, 0, 2 * Math.PI);
    this.#line(path, color, 2.5, edge);
  }

  frame(box) {
    const path = new Path2D();
    path.rect(...this.#rectangle(box));
    this.#line(path, "#fff", 1, "#0004");
  }

  #with(settings, draw) {
    this.pen.save();
    draw(Object.assign(this.pen, settings));
    this.pen.restore();
  }

  // An edge keeps a line visible on any ground.
  #line(path, color, width, edge = "#000a") {
    for (const [strokeStyle, lineWidth] of [[edge, width + 2], [color, width]]) {
      this.#with({ strokeStyle, lineWidth, lineCap: "round" }, (pen) => pen.stroke(path));
    }
  }

  #middle({ x, y }) {
    return [(x + 0.5 - this.left) * this.unit, (y + 0.5 - this.top) * this.unit];
  }

  #rectangle([left, top, right, bottom]) {
    return [left - this.left, top - this.top, right - left, bottom - top].map((n) => n * this.unit);
  }
}
