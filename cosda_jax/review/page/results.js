// Draws the estimates as marks, with their 90% intervals as bars.

import { $, element, get, label, post, showError, swatch } from "./common.js";
import { definitions } from "./terms.js";

const PERCENT = [0, 25, 50, 75, 100];

/** Draws rows of { name, interval, model }, or of { name, color } as a heading, along `ticks`. */
function chart(rows, { ticks = PERCENT, isBrief = false } = {}) {
  const [first, last] = [ticks[0], ticks.at(-1)];
  const at = (value) => `${(100 * (value - first)) / (last - first)}%`;
  const digits = { minimumFractionDigits: isBrief ? 0 : 1, maximumFractionDigits: isBrief ? 0 : 1 };
  const text = (value) => value.toLocaleString("en", { ...digits, signDisplay: first < 0 ? "exceptZero" : "auto" }).replace("-", "−");
  const part = (className, style) => element("span", { className, style });

  function cells({ name, interval, model, color }) {
    if (interval === undefined) return [element("div", { className: "group" }, swatch(color), label(name))];
    const lines = ticks.map((tick) => part(first < 0 && !tick ? "tick zero" : "tick", { left: at(tick) }));
    const track = element("div", { className: "track", style: { color: `var(--${model ?? "faint"})` } }, ...lines);
    const value = element("span", { className: "value" }, "–");
    if (interval) {
      const [low, middle, high] = interval;
      track.append(part("range", { left: at(low), width: at(first + high - low) }), part("dot", { left: at(middle) }));
      const range = element("span", { className: "faint" }, ` ${text(low)} to ${text(high)}`);
      value.replaceChildren(element("b", {}, text(middle)), isBrief ? "" : range);
    }
    return [label(name), track, value];
  }

  const marks = ticks.map((tick) => element("span", { style: { left: at(tick) } }, String(tick).replace("-", "−")));
  const axis = element("div", { className: "axis" }, ...marks.filter((_, index) => index % 2 === 0));
  return element("div", { className: "chart" }, ...rows.flatMap(cells), axis);
}

const means = (results) =>
  Object.entries(results.foreground_iou).map(([model, interval]) => ({ name: model, model, interval }));

function gains(results) {
  const rows = [
    { name: "adapting", model: "adapted", interval: results.gain },
    { name: "teaching", model: "taught", interval: results.teaching_gain },
  ].filter((row) => row.interval);
  if (!rows.length) return [];
  const reach = 10 * Math.ceil(Math.max(1, ...rows.flatMap((row) => row.interval.map(Math.abs))) / 10);
  return [section("Gain, in points", chart(rows, { ticks: [-1, -0.5, 0, 0.5, 1].map((n) => n * reach) }))];
}

const section = (title, ...content) => element("section", {}, element("h3", {}, title), ...content);
const aside = (text) => element("p", { className: "faint" }, text);

const terms = (results) => definitions([...Object.keys(results.foreground_iou), "IoU"]);

/** Returns the parts of the short chart that stands beside the spots. */
export function glance(results) {
  if (!results.iou) return [];
  const heading = element("h3", {}, `${results.headline}, as of ${results.answers.check} checks`);
  const meanings = element("details", {}, element("summary", {}, "What these words mean"), terms(results));
  return [heading, chart(means(results), { isBrief: true }), meanings];
}

/** Returns what to do next, with a link to where it is done, or with the command that does it. */
export function nextStep(lead, { next, command }) {
  const words = element("span", {}, element("b", {}, lead), ` ${next.text}`);
  const href = `#${next.do}`;
  if (next.do !== "use") return [words, href === (location.hash || "#check") ? "" : element("a", { className: "action", href }, next.do)];
  return [words, command ? copyable(command) : ""];
}

function copyable(command) {
  const onclick = ({ target }) => navigator.clipboard.writeText(command).then(() => (target.textContent = "Copied"), showError);
  return element("span", { className: "command" }, element("code", {}, command), element("button", { onclick }, "Copy"));
}

export class Results {
  #drawn = "";

  constructor(run) {
    this.run = run;
  }

  open(status) {
    this.#drawn = "";
    $("#results").replaceChildren(aside("Estimating…"));
    return this.update(status);
  }

  close() {}

  async update(status) {
    const state = `${status.check} ${status.version} ${status.taught?.inputs}`;
    if (state === this.#drawn) return;
    this.#drawn = state;
    const results = await get("results");
    const [, verdict, reason] = results.advice.match(/^(.*?(?:: |$))(.*)/s);
    const next = element("p", { className: "box next" }, ...nextStep("Next:", results));
    const usable = results.command && results.next.do !== "use" ? copyable(results.command) : "";
    const parts = [element("h2", {}, verdict, element("small", {}, reason)), usable, next, ...results.notes.map(aside)];
    $("#results").replaceChildren(...parts, ...(results.iou ? this.#charts(results) : []));
    if (status.canCheck) $("#results").append(this.#restartButton());
  }

  #restartButton() {
    const onclick = async () => {
      if (!confirm("The checks so far will no longer count. Teaching answers stay. Start again?")) return;
      $("#results").replaceChildren(aside("Predicting the target…"));
      await post("restart").then(() => location.assign("#check"), showError);
    };
    return element("button", { onclick }, "Start the checks again");
  }

  #charts(results) {
    const { check, cant_tell } = results.answers;
    const byClass = this.run.classes.flatMap(({ name, color }) => [
      { name, color },
      ...Object.entries(results.iou).map(([model, own]) => ({ name: model, model, interval: own[name] })),
    ]);
    const shares = this.run.classes.map(({ name }) => ({ name, interval: results.area_share[name] }));
    const unsure = cant_tell ? `, ${cant_tell} of them “can't tell”` : "";
    return [
      aside(`From ${check} checks${unsure}. Bars are 90% intervals; four times the checks about halve them.`),
      section(`${results.headline}, in percent`, chart(means(results)), terms(results)),
      ...gains(results),
      section("IoU of each class", chart(byClass)),
      section("Share of the area, corrected by your answers", chart(shares)),
    ];
  }
}
