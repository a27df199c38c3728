// Gives the addresses of photos, in the bands that the user has chosen, and draws small ones.

import { $, address, clamp, element, segments } from "./common.js";

const GLIMPSE_SPAN = 64; // pixels across, as the network sees them

let view = 0;

export const photoAddress = (image, query) => address(`images/${image}/photo`, { ...query, view });

/** Offers true colour and the encoder's bands, where they differ. */
export function offerViews(names, onChange) {
  segments($("#views"), names, names[view], (name) => {
    view = names.indexOf(name);
    for (const img of document.querySelectorAll('img[src*="&view="]')) img.src = img.src.replace(/\d+$/, view);
    offerViews(names, onChange);
    onChange();
  });
}

/** Describes a small square around a spot, as the server describes an example. */
export function glimpseOf({ image, width, height, scale }, { x, y }) {
  const side = Math.min(Math.ceil(GLIMPSE_SPAN / scale), width, height);
  const [left, top] = [clamp(x - (side >> 1), 0, width - side), clamp(y - (side >> 1), 0, height - side)];
  const picture = `images/${image}/photo?box=${[left, top, left + side, top + side]}&side=128`;
  return { picture, at: [(x + 0.5 - left) / side, (y + 0.5 - top) / side] };
}

export function drawGlimpse({ picture, at: [x, y] }) {
  const photo = element("img", { alt: "", draggable: false, src: `api/${picture}&view=${view}` });
  const ring = element("i", { style: { left: `${100 * x}%`, top: `${100 * y}%` } });
  return element("span", { className: "glimpse" }, photo, ring);
}
