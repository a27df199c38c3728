// Lists the target's images, each with the prediction before and after.

import { $, address, clamp, element, get, label, showError, swatch } from "./common.js";
import { linkTo } from "./painting.js";
import { photoAddress } from "./photos.js";
import { Prediction } from "./prediction.js";
import { MEANINGS, definitions } from "./terms.js";

const [SIDE, PAGE] = [480, 24];

export class Gallery {
  #status = null;
  #count = PAGE; // of the cards to show
  #scrolled = 0;
  #drawn = "";
  #turn = 0;
  #isPredicting = false;

  constructor(run, painting) {
    Object.assign(this, { run, painting });
    const list = (count) => this.#list(count).catch(showError);
    $("#find-image").oninput = () => list(PAGE);
    $("#more").onclick = () => list(this.#count + PAGE);
    $("#gallery").onscroll = () => {
      if (!$("#gallery").hidden) this.#scrolled = $("#gallery").scrollTop;
      this.#predict();
    };
  }

  /** Comes back to where it was left, and to the image that was last open. */
  async open(status) {
    $("#gallery").scrollTop = this.#scrolled;
    this.#count = Math.max(this.#count, PAGE * Math.ceil((this.painting.visited?.rank ?? 0) / PAGE));
    this.#drawn = "";
    await this.update(status);
    $(".card[aria-current]")?.scrollIntoView({ block: "nearest" });
  }

  close() {
    this.#turn++;
  }

  /** Draws the cards again when the order is settled, and when anything was taught or learnt. */
  async update(status) {
    this.#status = status;
    const order = this.run.fromNothing ? "" : "Least stable first: their predictions change most in a mirror. ";
    $("#order").textContent = status.unranked
      ? `Finding the least stable images: ${status.unranked} to go.`
      : `${order}Open an image to look closer${this.run.canTeach ? ", or to paint on it" : ""}.`;
    const state = `${status.unranked > 0} ${status.version} ${status.taught?.inputs}`;
    if (state === this.#drawn) return this.#predict();
    this.#drawn = state;
    const drawn = this.run.classes.filter((_, index) => index !== this.run.background);
    const keys = drawn.map(({ name, color }) => element("span", {}, swatch(color), label(name)));
    $("#legend").replaceChildren(...keys, definitions(status.models.slice(-2)));
    await this.#list(this.#count);
  }

  async #list(wanted) {
    const turn = ++this.#turn;
    const { images, count } = await get("images", { count: (this.#count = wanted), search: $("#find-image").value });
    if (turn !== this.#turn) return;
    $("#cards").replaceChildren(...(count ? images.map((own) => this.#card(own)) : ["No image has that in its name."]));
    $("#cards").classList.toggle("single", !this.#status.models.length);
    $("#more").hidden = images.length >= count;
    this.#predict();
  }

  /** Fetches the overlays in sight one by one. All at once, they would keep every other request waiting. */
  async #predict() {
    const isInSight = (own) => own.getBoundingClientRect().bottom > 0 && own.getBoundingClientRect().top < innerHeight;
    const canvas = !this.#isPredicting && [...document.querySelectorAll("#cards .overlay")].find((own) => own.wanted && isInSight(own));
    if (!canvas) return;
    const url = canvas.wanted;
    [this.#isPredicting, canvas.wanted] = [true, ""];
    // An image that cannot be read stays bare here, and says why when it is opened.
    await Prediction.load(url, null, this.run).then((own) => drawOverlay(canvas, own), () => {});
    this.#isPredicting = false;
    this.#predict();
  }

  #card(place) {
    const { image, name, x, y, corrections } = place;
    const figure = (model) => {
      // The taught model's address changes as it learns, so that no browser shows an old picture.
      const query = { x, y, side: SIDE, version: model === "taught" ? this.#status.taught.inputs : "" };
      const wanted = address(`images/${image}/classes/${model}`, query);
      const overlay = model === "photo" ? [] : [element("canvas", { className: "overlay", wanted })];
      const photo = element("img", { loading: "lazy", alt: "", src: photoAddress(image, { x, y, side: SIDE }), onload: keepShape });
      const caption = this.#status.models.length ? [element("figcaption", { title: MEANINGS[model] ?? "" }, model)] : [];
      return element("figure", {}, photo, ...overlay, ...caption);
    };
    const mark = corrections ? [element("span", { className: "corrected" }, `✓ ${corrections} correction${corrections > 1 ? "s" : ""}`)] : [];
    const link = { className: "card", href: linkTo(place), ariaCurrent: image === this.painting.visited?.image ? "true" : null };
    const pair = ["photo", ...this.#status.models].slice(-2);
    return element("a", link, ...pair.map(figure), element("p", {}, label(name), ...mark));
  }
}

function drawOverlay(canvas, { tint, outlines }) {
  const pen = Object.assign(canvas, { width: tint.width, height: tint.height }).getContext("2d");
  Object.assign(pen, { globalAlpha: 0.4 }).drawImage(tint, 0, 0);
  Object.assign(pen, { globalAlpha: 0.7, strokeStyle: "#fff", lineWidth: (2 * tint.width) / SIDE }).stroke(outlines);
}

/** Gives every card the first picture's shape, so that nothing jumps while the others load. */
function keepShape({ target }) {
  const { style } = $("#cards");
  if (!style.getPropertyValue("--shape")) style.setProperty("--shape", clamp(target.naturalWidth / target.naturalHeight, 0.75, 2));
}
