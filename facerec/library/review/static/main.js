// The header, the keys, and starting the page.

import { drawCards, resetCards, wantedCards } from "./cards.js";
import * as selection from "./selection.js";
import { complain, decide, events, poll, refresh, state } from "./state.js";
import { showPhoto } from "./viewer.js";

// What each view says above its cards, and what it says if it has none.
const ADVICE = {
  groups: [
    "Take out any face that does not belong, then type a name. The least typical faces come last.",
    "No groups are left to name.",
  ],
  suggestions: [
    "These faces look like people whom you have named. The least confident come first.",
    "No suggestions are waiting. They appear when you name a group, and after a scan.",
  ],
  people: ["These faces are confirmed. Only they teach the library a name.", "Nobody has a name yet."],
  merges: [
    "Each pair may be one person, as at two ages. The likeliest come first.",
    "No two groups or people look like one person.",
  ],
  hidden: ["These are left out of the page and of every export.", "Nobody is hidden."],
  ungrouped: ["These faces are like no others, or too poor to tell.", "Every face has a group or a name."],
  ignored: ["These faces are left out of every search.", "No face is ignored."],
};

const tabs = [...document.querySelectorAll("nav button")];
const search = document.querySelector("#search");
const keys = document.querySelector("#keys");

function draw() {
  if (!state.overview) return;
  const { views, names, busy, undoable } = state.overview;
  for (const tab of tabs) {
    tab.ariaCurrent = String(tab.dataset.view === state.view && !state.search);
    const cards = views[tab.dataset.view];
    if (!cards) continue;
    const countsCards = ["groups", "people", "hidden"].includes(tab.dataset.view);
    const count = countsCards ? cards.length : cards.reduce((sum, card) => sum + card.count, 0);
    tab.querySelector(".count").textContent = count.toLocaleString("en");
  }
  document.querySelector("#busy").hidden = !busy;
  document.querySelector("#undo").disabled = !undoable;
  document.querySelector("#advice").textContent = advice();
  const completions = document.querySelector("#names");
  if (String([...completions.options].map(({ value }) => value)) !== String(names)) {
    completions.replaceChildren(...names.map((name) => new Option("", name)));
  }
  drawCards();
}

function advice() {
  const isEmpty = !wantedCards().size;
  if (state.search) return isEmpty ? `Nobody matches “${state.search}”.` : "These people and groups match.";
  return state.view === "merges" && !state.pairs ? "Comparing…" : ADVICE[state.view][Number(isEmpty)];
}

/** The view and the search are kept in the address, so that Reload and Back return to them. */
function go(view, text = "") {
  const address = `#${new URLSearchParams(text ? { view, search: text } : { view })}`;
  history[text && state.search ? "replaceState" : "pushState"](null, "", address);
  showAddress();
}

function showAddress() {
  const asked = new URLSearchParams(location.hash.slice(1));
  const view = Object.hasOwn(ADVICE, asked.get("view")) ? asked.get("view") : "groups";
  Object.assign(state, { view, search: asked.get("search") ?? "" });
  if (search.value !== state.search) search.value = state.search;
  selection.forgetPlace();
  resetCards();
  draw();
  if (view === "merges") refresh().catch(complain);
}

function undo() {
  decide("undo", {});
}

function openPhoto(face) {
  if (face) showPhoto(Number(face.dataset.id)).catch(complain);
}

function escape() {
  const card = document.activeElement.closest(".card");
  if (card && document.activeElement.matches("input")) return card.querySelector(".face")?.focus();
  if (document.activeElement === search) return search.blur();
  selection.clearSelection();
}

const KEYS = {
  arrowleft: () => selection.moveFocus(-1, 0),
  arrowright: () => selection.moveFocus(1, 0),
  arrowup: () => selection.moveFocus(0, -1),
  arrowdown: () => selection.moveFocus(0, 1),
  j: () => selection.moveCard(1),
  k: () => selection.moveCard(-1),
  n: () => selection.focusedCard()?.querySelector("input")?.focus(),
  a: () => selection.select(selection.focusedCard()?.querySelectorAll(".face") ?? []),
  c: () => selection.act("confirm"),
  x: () => selection.act("reject"),
  i: () => selection.act("ignore"),
  m: selection.askWhere,
  u: undo,
  "/": () => search.focus(),
  "?": () => keys.showModal(),
  ...Object.fromEntries(tabs.map((tab, i) => [i + 1, () => tab.click()])),
};
const KEYS_ON_A_FACE = {
  " ": (event) => selection.toggle(selection.focusedFace(), event.shiftKey),
  enter: () => openPhoto(selection.focusedFace()),
};

function actionFor(event) {
  const key = event.key?.toLowerCase();
  if (document.querySelector("dialog[open]") || event.altKey) return null;
  if (key === "escape") return escape;
  const isTyping = event.target.matches("input");
  // With nothing typed, Ctrl-Z in a field has nothing of its own to undo.
  if (event.ctrlKey || event.metaKey) return key === "z" && !(isTyping && event.target.value) && undo;
  return !isTyping && (KEYS[key] ?? (selection.focusedFace() && KEYS_ON_A_FACE[key]));
}

document.addEventListener("keydown", (event) => {
  const action = actionFor(event);
  if (!action) return;
  event.preventDefault();
  action(event);
});
// The second click of a double click lands on whatever the first has brought under the pointer, such
// as the next card's button or the selection's bar. So it only ever opens the face that was clicked.
let clickedFace = null;
function guardDoubleClick(event) {
  if (event.detail < 2) clickedFace = event.target.closest(".face");
  if (event.detail < 2 || event.target.closest("dialog") || (event.target.matches("input") && !clickedFace)) return;
  event.preventDefault();
  event.stopPropagation();
  if (event.type !== "click" || event.detail > 2 || !clickedFace) return;
  selection.toggle(clickedFace, false);
  openPhoto(clickedFace);
}
for (const type of ["mousedown", "click"]) document.addEventListener(type, guardDoubleClick, { capture: true });
keys.onclick = () => keys.close();
for (const tab of tabs) {
  tab.onclick = () => {
    document.activeElement.blur();
    go(tab.dataset.view);
  };
}
search.oninput = () => go(state.view, search.value);
addEventListener("popstate", showAddress);
document.querySelector("#undo").onclick = undo;
document.querySelector("#help").onclick = () => keys.showModal();
events.addEventListener("change", draw);
showAddress();
poll();
