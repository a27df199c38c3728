// Defines the page's few terms. Each model has one name, which the server uses too.

import { element } from "./common.js";

export const MEANINGS = {
  control: "The model trained without adapting to your target images.",
  adapted: "The model that the run adapted to your target images.",
  taught: "The model that learns from your answers and strokes.",
  IoU: "The area that both the model and the truth give a class, over the area that either does. 100 is perfect.",
};

export function definitions(terms) {
  const rows = terms.flatMap((term) => [element("dt", {}, term), element("dd", {}, MEANINGS[term])]);
  return element("dl", {}, ...rows);
}
