// Starts the page, switches between its tabs, and passes on the keys and the server's status.

import { Asking } from "./asking.js";
import { $, get, post, showError } from "./common.js";
import { Gallery } from "./gallery.js";
import { Keypad } from "./keypad.js";
import { Painting, linkTo } from "./painting.js";
import { offerViews } from "./photos.js";
import { Progress } from "./progress.js";
import { Results } from "./results.js";
import { Viewer } from "./viewer.js";

let [run, status] = await Promise.all([get("run"), get("status")]);
let [tab, polls] = [null, 0];
const [viewer, keypad] = [new Viewer(), new Keypad(run, refresh)];
const painting = new Painting(run, viewer, keypad, refresh);
const tabs = {
  check: new Asking("check", viewer, keypad, refresh),
  ...(run.canTeach && { teach: new Asking("teach", viewer, keypad, refresh) }),
  image: painting,
  gallery: new Gallery(run, painting),
  results: new Results(run),
};
const progress = new Progress(run, (index) => {
  painting.choose("brush", index);
  $("#find-image").value = ""; // so that the arrows lead through all images
  location.assign(tabs.teach.spot ? linkTo(tabs.teach.spot) : "#image");
});

async function route() {
  const [name, ...numbers] = location.hash.slice(1).split("/");
  // What was taught is not left waiting for the end of its batch.
  if (["teach", "image"].includes(tab) && name !== tab) post("learn").catch(showError);
  tabs[tab]?.close();
  tab = Object.hasOwn(tabs, name) ? name : run.fromNothing ? "teach" : "check";
  const shown = tab === "gallery" || tab === "results" ? tab : "bench";
  for (const main of document.querySelectorAll("main")) main.hidden = main.id !== shown;
  for (const link of document.querySelectorAll("nav a")) link.ariaCurrent = link.hash === `#${tab}` ? "page" : null;
  $("#bench").classList.toggle("painting", tab === "image");
  progress.draw(status, tab);
  await tabs[tab].open(status, ...numbers.map(Number)).catch(showError);
}

async function refresh() {
  try {
    const poll = ++polls;
    const latest = { ...(await get("status")), poll };
    if (latest.classes !== run.classes.length) {
      Object.assign(run, await get("run"));
      keypad.drawClasses();
    }
    if (!(status.poll > poll)) status = latest; // a reply may overtake an earlier one
    if (status.error) showError(new Error(status.error));
    progress.draw(status, tab);
    keypad.drawExamples(status.version);
    await tabs[tab].update?.(status);
  } catch (error) {
    showError(error);
  }
}

const click = (selector) => () => $(selector).click();
const resize = (steps) => () => $("#size").stepUp(steps);
const SHORTCUTS = {
  "+": click("#zoom-in"),
  "=": click("#zoom-in"),
  "-": click("#zoom-out"),
  Home: click("#fit"),
  f: click("#fit"),
  ".": () => viewer.mark({ hidden: true }),
  Escape: () => tabs[tab].escape(),
};
const TO_PAINT = {
  ArrowLeft: click("#previous"),
  ArrowRight: click("#next"),
  "[": resize(-2),
  "]": resize(2),
  Delete: click('[value="eraser"]'),
  e: click('[value="eraser"]'),
  b: click('[value="brush"]'),
  p: click('[value="pointer"]'),
};

function press(event) {
  const { key, code, target } = event;
  const isOwn = target.matches("#add-class *") || (target.type === "range" && /^(Arrow|Home|End)/.test(key));
  if ($("#bench").hidden || isOwn) return;
  const action = SHORTCUTS[key] ?? (tab === "image" && TO_PAINT[key]);
  // Some keyboards have these signs on the digits' keys, and others need AltGr for them.
  const isModified = (event.ctrlKey || event.metaKey || event.altKey || code.startsWith("Digit")) && !"[]".includes(key);
  if (!action || isModified || event.metaKey || keypad.takesAsText(key)) return keypad.press(event);
  event.preventDefault();
  action();
}

document.title = `${run.title} · cosda review`;
$("#title").textContent = run.title;
Object.assign($("#notice"), { textContent: run.notice, hidden: !run.notice });
for (const own of document.querySelectorAll('[href="#teach"], [href="#image"], #tools, #toolbar label')) own.hidden = !run.canTeach;
offerViews(run.views, () => viewer.reload());
$("#error button").onclick = () => {
  showError(null);
  post("learn").then(refresh).then(route).catch(showError);
};
// What was clicked keeps no focus, so that Space and the arrows still do what the page says.
addEventListener("pointerup", () => document.activeElement.matches('a, button, [type="range"], summary') && document.activeElement.blur());
addEventListener("keydown", press);
addEventListener("keyup", (event) => event.key === "." && viewer.mark({ hidden: false }));
addEventListener("hashchange", route);
setInterval(() => document.hidden || refresh(), 1000);
route();
refresh();
