// Says how far the review has come, and what to do next.

import { $, element, get, label, showError, swatch } from "./common.js";
import { glance, nextStep } from "./results.js";

const ACTIVITIES = { choosing: "Choosing spots…", learning: "Learning…", ranking: "Ranking images…" };
// The chart moves seldom, or it would give away what the model said at the last spot.
const CHECKS_PER_GLANCE = 20;

const counted = (count, noun) => (count ? [`${count} ${noun}${count === 1 ? "" : "s"}`] : []);

export class Progress {
  #glanced = "";
  #unseen = "";

  /** `pointOut` gets the index of a class that the user wants to show the model. */
  constructor(run, pointOut) {
    Object.assign(this, { run, pointOut });
  }

  draw(status, tab) {
    const { check, teach, strokes, taught } = status;
    for (const [kind, count] of Object.entries({ check, teach, stroke: strokes })) $(`#${kind}-count`).textContent = count || "";
    const lessons = [...counted(taught?.answers, "answer"), ...counted(taught?.strokes, "stroke")].join(" and ");
    $("#activity").textContent = ACTIVITIES[status.activity] ?? (lessons && `Taught by ${lessons}`);
    $("#activity").classList.toggle("busy", status.activity in ACTIVITIES);

    const bar = this.#bar(status)[tab];
    $("#progress").hidden = !bar;
    if (bar) [$("progress").max, $("progress").value, $("#progress p").textContent] = bar;
    $("#unseen").hidden = tab !== "teach" || !status.unseen.length;
    this.#drawUnseen(status.unseen);
    $("#done").hidden = tab !== "check" || check < this.run.plannedChecks;
    $("#glance").hidden = !bar || check < CHECKS_PER_GLANCE;
    const state = `${Math.floor(check / CHECKS_PER_GLANCE)} ${taught?.inputs}`;
    if (!$("#glance").hidden && state !== this.#glanced) this.#drawEstimates((this.#glanced = state)).catch(showError);
  }

  #bar({ check, inBatch, taught }) {
    const { plannedChecks: planned, batch, fromNothing } = this.run;
    const checks = check > planned ? `${check} checks` : `${check} of ${planned} checks`;
    const why = fromNothing && !taught ? "The first spots cover the kinds of thing in your images" : "The model is unsure at these spots";
    return {
      check: [planned, check, `${checks}. These spots are drawn at random, and only score the models.`],
      teach: [batch, inBatch, `${why}. It learns after every ${batch} answers.`],
    };
  }

  #drawUnseen(unseen) {
    if (String(unseen) === this.#unseen) return;
    this.#unseen = String(unseen);
    const button = (index) => {
      const { name, color } = this.run.classes[index];
      return element("button", { onclick: () => this.pointOut(index) }, swatch(color), label(name));
    };
    const hint = element("p", { className: "faint" }, "Choose one to point it out with the brush.");
    $("#unseen").replaceChildren(element("h3", {}, "These have not come up yet"), hint, ...unseen.map(button));
  }

  async #drawEstimates(state) {
    const results = await get("results");
    if (state !== this.#glanced) return;
    $("#glance").replaceChildren(...glance(results));
    const checks = results.answers.check;
    $("#done").replaceChildren(...(checks < this.run.plannedChecks ? [] : nextStep(`${checks} checks.`, results)));
  }
}
