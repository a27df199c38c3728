// Starts the page, switches between its tabs, and keeps the counts and the activity up to date.

import { Asking } from "./asking.js";
import { $, get, post, showError } from "./common.js";
import { Correcting } from "./correcting.js";
import { Gallery } from "./gallery.js";
import { Keypad } from "./keypad.js";
import { Results, drawGlance } from "./results.js";
import { Viewer } from "./viewer.js";

const ACTIVITIES = { choosing: "Choosing spots…", learning: "Learning…", ranking: "Ranking images…" };
const CHECKS_AS_GOAL = 100;
// The chart moves seldom, or it would give away what the model said at the last spot.
const CHECKS_PER_GLANCE = 20;

const run = await get("run");
const [viewer, keypad] = [new Viewer(), new Keypad(run.classes)];
const tabs = {
  check: new Asking("check", viewer, keypad, refresh),
  ...(run.canTeach && { teach: new Asking("teach", viewer, keypad, refresh) }),
  image: new Correcting(run, viewer, keypad, refresh),
  gallery: new Gallery(run),
  results: new Results(run),
};
let status = await get("status");
let tab = null;
let glanced = "";

async function route() {
  const [name, ...numbers] = location.hash.slice(1).split("/");
  // Teaching is not left waiting for the end of its batch.
  if (tab === "teach") post("learn").catch(showError);
  tabs[tab]?.close();
  tab = Object.hasOwn(tabs, name) ? name : "check";
  const shown = tab === "gallery" || tab === "results" ? tab : "bench";
  for (const main of document.querySelectorAll("main")) main.hidden = main.id !== shown;
  for (const link of document.querySelectorAll("nav a")) {
    link.ariaCurrent = link.hash === `#${tab === "image" ? "gallery" : tab}` ? "page" : null;
  }
  $("#bench").classList.toggle("correcting", tab === "image");
  $("#layers").hidden = tab !== "image";
  drawStatus();
  await tabs[tab].open(status, ...numbers.map(Number)).catch(showError);
}

async function refresh() {
  try {
    status = await get("status");
    drawStatus();
    await tabs[tab].update?.(status);
  } catch (error) {
    showError(error);
  }
}

function drawStatus() {
  $("#check-count").textContent = status.check || "";
  $("#teach-count").textContent = status.teach || "";
  const learnt = status.taught ? `Taught by ${status.taught.answers} answers` : "";
  $("#activity").textContent = ACTIVITIES[status.activity] ?? learnt;
  if (status.error) showError(new Error(status.error));

  const goal = CHECKS_AS_GOAL * (1 + Math.floor(status.check / CHECKS_AS_GOAL));
  const progress = {
    check: [goal, status.check, `${status.check} of ${goal} checks. These spots are drawn at random, and only score the models.`],
    teach: [run.batch, status.inBatch, `The model is unsure at these spots. It learns after every ${run.batch} answers.`],
  }[tab];
  $("#progress").hidden = !progress;
  if (progress) [$("progress").max, $("progress").value, $("#progress p").textContent] = progress;

  const state = `${Math.floor(status.check / CHECKS_PER_GLANCE)} ${status.taught?.inputs}`;
  $("#glance").hidden = status.check < CHECKS_PER_GLANCE;
  if (progress && state !== glanced && !$("#glance").hidden) {
    glanced = state;
    drawGlance().catch(showError);
  }
}

function press(event) {
  if ($("#bench").hidden) return;
  const isFree = !keypad.isSearching && !event.ctrlKey && !event.metaKey;
  const action = {
    "+": () => viewer.zoomBy(1.5),
    "=": () => viewer.zoomBy(1.5),
    "-": () => viewer.zoomBy(1 / 1.5),
    ".": () => viewer.mark({ hidden: true }),
    Escape: () => tab === "image" && location.assign("#gallery"),
  }[event.key];
  // Some keyboards have these signs on the digits' keys.
  if (!isFree || !action || event.code.startsWith("Digit")) return keypad.press(event);
  event.preventDefault();
  action();
}

document.title = `${run.title} · cosda review`;
$("#title").textContent = run.title;
Object.assign($("#notice"), { textContent: run.notice, hidden: !run.notice });
$('nav a[href="#teach"]').hidden = !run.canTeach;
$("#error button").onclick = () => {
  showError(null);
  post("learn").then(refresh).then(route).catch(showError);
};
addEventListener("keydown", press);
addEventListener("keyup", (event) => event.key === "." && viewer.mark({ hidden: false }));
addEventListener("hashchange", route);
setInterval(() => document.hidden || refresh(), 1000);
route();
