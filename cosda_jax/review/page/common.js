// What every part of the page uses: requests, elements, and the line that shows errors.

export const $ = (selector) => document.querySelector(selector);
export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

/** Makes an element. Children that are strings stay text, whatever they hold. */
export function element(tag, { style, ...properties } = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  Object.assign(node.style, style);
  node.append(...children);
  return node;
}

/** Fills `group` with a button for each name, of which one is pressed. */
export function segments(group, names, pressed, onChoose) {
  const buttons = () => [...group.children];
  // They are made anew only if they differ, or a click could fall between an old one and a new one.
  if (String(buttons().map((own) => own.value)) !== String(names)) {
    group.replaceChildren(...names.map((value) => element("button", { value, onclick: () => onChoose(value) }, value)));
  }
  for (const button of buttons()) button.ariaPressed = String(button.value === pressed);
}

export const swatch = (color) => element("span", { className: "swatch", style: { background: color } });
export const label = (name) => element("span", { className: "name", title: name }, name);

// This tab's name is stored only during a reload, so that a duplicate of the tab gets its own.
const tab = sessionStorage.getItem("tab") ?? crypto.randomUUID();
sessionStorage.removeItem("tab");
addEventListener("pagehide", () => sessionStorage.setItem("tab", tab));

export const address = (path, query = {}) => `api/${path}?${new URLSearchParams(query)}`;
export const get = (path, query) => send(address(path, query));
export const post = (path, body = {}) =>
  send(address(path, { tab }), {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify(body),
  });

async function send(url, options) {
  const response = await fetch(url, options).catch(() => {
    throw new Error("The review has stopped. Your answers are saved: run cosda review to go on.");
  });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

export async function picture(url) {
  const response = await fetch(url);
  if (!response.ok) throw new Error(await response.text());
  return createImageBitmap(await response.blob());
}

export function showError(error) {
  $("#error").hidden = !error;
  $("#error span").textContent = error?.message ?? "";
}

/** Keeps the promises of the last `size` calls, so that what was fetched ahead is used. */
export function remembering(size, load) {
  const held = new Map();
  return (key) => {
    const promise = held.get(key) ?? load(key);
    held.delete(key);
    held.set(key, promise);
    promise.catch(() => held.delete(key));
    if (held.size > size) held.delete(held.keys().next().value);
    return promise;
  };
}
