// Selecting faces, moving the focus among them, and the decisions on a selection.

import { counted, decide, events } from "./state.js";

const bar = document.querySelector("#selection");
const list = document.querySelector("#cards");
// The views in which each of the bar's buttons makes sense.
const OFFERED = {
  confirm: ["suggestions"],
  reject: ["groups", "suggestions", "people"],
  ignore: ["groups", "suggestions", "people", "ungrouped"],
  restore: ["ignored"],
};
let anchor = null;
// The card that had the focus, and where in it. If the focused face goes, the next one takes it.
let place = null;

const allFaces = () => [...list.querySelectorAll(".face")];
const selected = () => [...list.querySelectorAll('.face[aria-selected="true"]')];
export const focusedFace = () => document.activeElement.closest(".face");
export const focusedCard = () => document.activeElement.closest(".card") ?? place?.card ?? list.firstElementChild;
const viewOf = (face) => face.closest(".card").dataset.view;
const isOffered = (name, faces) => faces.every((face) => OFFERED[name].includes(viewOf(face)));

export function select(faces, isSelected = true) {
  for (const face of faces) face.ariaSelected = String(isSelected);
  drawBar();
}

export function clearSelection() {
  select(selected(), false);
}

export function toggle(face, asRange) {
  const faces = allFaces();
  const [first, last] = [faces.indexOf(anchor), faces.indexOf(face)].sort((a, b) => a - b);
  if (asRange && first >= 0) select(faces.slice(first, last + 1));
  else select([face], face.ariaSelected !== "true");
  anchor = face;
}

export function moveFocus(across, down) {
  const faces = allFaces();
  const current = focusedFace();
  if (!current) return (focusedCard()?.querySelector(".face") ?? faces[0])?.focus();
  if (across) return faces[faces.indexOf(current) + across]?.focus();
  const { x, y } = current.getBoundingClientRect();
  const distance = (box) => 1000 * Math.abs(box.y - y) + Math.abs(box.x - x);
  const beyond = faces
    .map((face) => ({ face, box: face.getBoundingClientRect() }))
    .filter(({ box }) => down * (box.y - y) > 1);
  beyond.sort((a, b) => distance(a.box) - distance(b.box))[0]?.face.focus();
}

export function moveCard(step) {
  const card = document.activeElement.closest(".card") ?? place?.card;
  const next = card?.[step > 0 ? "nextElementSibling" : "previousElementSibling"];
  (card ? next : list.firstElementChild)?.querySelector(".face")?.focus();
}

function targets() {
  const chosen = selected();
  return chosen.length ? chosen : [focusedFace()].filter(Boolean);
}

async function assign(faces, decision) {
  if (!faces.length) return;
  const body = { faces: faces.map((face) => Number(face.dataset.id)), ...decision };
  if (await decide("assign", body)) select(faces, false);
}

const ACTIONS = {
  confirm: () => {
    const byName = Map.groupBy(targets(), (face) => face.closest(".card").dataset.name);
    for (const [to, faces] of byName) assign(faces, { to });
  },
  reject: () => assign(targets(), { reject: true }),
  ignore: () => assign(targets(), { ignore: true }),
  restore: () => assign(targets(), { reject: true }),
};

export function act(name) {
  if (isOffered(name, targets())) ACTIONS[name]();
}

export function askWhere() {
  select(targets());
  bar.elements.to.select();
  bar.elements.to.focus();
}

function drawBar() {
  const count = selected().length;
  bar.hidden = !count;
  if (!count) bar.reset();
  bar.querySelector("#selected").textContent = counted(count, "face");
  for (const name of Object.keys(OFFERED)) bar.querySelector(`#${name}`).hidden = !isOffered(name, selected());
  // One face of each card is a stop for Tab, and the arrows reach the others.
  for (const face of list.querySelectorAll(".face:first-child")) face.tabIndex = 0;
  restoreFocus();
}

function restoreFocus() {
  const active = document.activeElement;
  if (!place || (active !== document.body && active.checkVisibility())) return;
  const faces = place.card.querySelectorAll(".face");
  const target = place.wasTyping ? place.card.querySelector("input") : faces[Math.min(place.face, faces.length - 1)];
  target?.focus({ preventScroll: true });
}

export function forgetPlace() {
  place = null;
}

list.addEventListener("focusin", ({ target }) => {
  const card = target.closest(".card");
  const face = Math.max([...card.querySelectorAll(".face")].indexOf(target), 0);
  place = { card, face, wasTyping: Boolean(target.closest("form")) };
});
events.addEventListener("leaving", ({ detail: card }) => {
  if (place?.card !== card) return;
  const next = card.nextElementSibling ?? card.previousElementSibling;
  place = next && { card: next, face: 0, wasTyping: false };
});
list.addEventListener("click", ({ target, shiftKey }) => {
  if (target.closest(".face")) toggle(target.closest(".face"), shiftKey);
});
bar.addEventListener("submit", async (event) => {
  event.preventDefault();
  await assign(selected(), { to: bar.elements.to.value });
});
for (const name of Object.keys(ACTIONS)) bar.querySelector(`#${name}`).onclick = () => act(name);
bar.querySelector("#clear").onclick = clearSelection;
events.addEventListener("drawn", drawBar);
