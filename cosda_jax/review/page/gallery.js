// Lists the target's images, each with the prediction before and after.

import { $, address, element, get, label, showError, swatch } from "./common.js";
import { overlayAddress } from "./correcting.js";

const SIDE = 480;

export class Gallery {
  #status = null;
  #shown = []; // the images that have cards
  #drawn = "";
  #turn = 0;

  constructor(run) {
    const drawn = run.classes.filter((_, index) => index !== run.background);
    $("#legend").append(...drawn.map(({ name, color }) => element("span", {}, swatch(color), label(name))));
    $("#find-image").oninput = () => this.#list(0).catch(showError);
    $("#more").onclick = () => this.#list(this.#shown.length).catch(showError);
  }

  open(status) {
    return this.update(status);
  }

  close() {}

  /** Draws the cards again when the order is settled, and when the taught model has learnt. */
  async update(status) {
    this.#status = status;
    $("#order").textContent = status.unranked
      ? `Finding the least stable images: ${status.unranked} to go.`
      : "Least stable first: their predictions change most in a mirror. Open one to look closer, or to correct it.";
    const state = `${status.unranked > 0} ${status.taught?.inputs}`;
    if (state === this.#drawn) return;
    this.#drawn = state;
    await this.#list(0);
  }

  async #list(start) {
    const turn = ++this.#turn;
    const { images, count } = await get("images", { start, search: $("#find-image").value });
    if (turn !== this.#turn) return;
    if (!start) $("#cards").replaceChildren(...(count ? [] : ["No image has that in its name."]));
    this.#shown = [...this.#shown.slice(0, start), ...images];
    $("#cards").append(...images.map((own) => this.#card(own)));
    $("#more").hidden = this.#shown.length >= count;
  }

  #card(place) {
    const { image, name, x, y } = place;
    const picture = (src) => element("img", { loading: "lazy", alt: "", src });
    const figure = (model) =>
      element(
        "figure",
        {},
        picture(address(`images/${image}/photo`, { x, y, side: SIDE })),
        ...(model === "photo" ? [] : [picture(overlayAddress(this.#status, model, place, SIDE))]),
        element("figcaption", {}, model),
      );
    const pair = ["photo", ...this.#status.models].slice(-2);
    return element("a", { className: "card", href: `#image/${image}/${x}/${y}` }, ...pair.map(figure), label(name));
  }
}
