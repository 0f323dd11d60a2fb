// The whole photo, in which one face stands out. It can be zoomed, and a missed face can be tagged.

import { get, url } from "./server.js";
import { complain, decide } from "./state.js";

const MAX_ZOOM = 8;
const dialog = document.querySelector("#viewer");
const [view, frame, image, boxes, caption, form] = [".window", ".frame", "img", ".boxes", ".caption", "form"].map(
  (selector) => dialog.querySelector(selector),
);
const field = form.elements.who;
// The face that was opened, its photo's size, and the box that is being drawn.
let shown = null;

export async function showPhoto(id) {
  const { path, size, faces, changed } = await get(`/api/faces/${id}`);
  shown = { id, size, zoom: 1 };
  caption.textContent = changed ? `${path} has changed since the scan, so its faces are not marked.` : path;
  image.removeAttribute("src");
  image.onerror = () => (caption.textContent = `${path} cannot be opened. Is its drive plugged in?`);
  image.onload = () => dialog.style.setProperty("--aspect", image.naturalWidth / image.naturalHeight);
  image.src = url(`/faces/${id}/photo`);
  dialog.style.setProperty("--aspect", size[0] / size[1]);
  boxes.replaceChildren(...faces.map(boxAround));
  dialog.querySelector(".tag").hidden = changed;
  frame.classList.remove("tagging");
  field.hidden = true;
  form.reset();
  if (!dialog.open) dialog.showModal();
  zoom(1);
}

function place(element, box) {
  const [left, top, width, height] = box.map((length, i) => `${(100 * length) / shown.size[i % 2]}%`);
  Object.assign(element.style, { left, top, width, height });
}

function boxAround(face) {
  const box = document.createElement("div");
  place(box, face.box);
  box.classList.toggle("chosen", face.id === shown.id);
  box.classList.toggle("low", face.box[1] + face.box[3] > 0.9 * shown.size[1]);
  const name = face.label ? face.label + (face.confirmed ? "" : "?") : face.group;
  if (name) box.append(Object.assign(document.createElement("bdi"), { textContent: name }));
  return box;
}

/** Toward the face that was opened. */
function zoom(factor) {
  shown.zoom = Math.min(Math.max(shown.zoom * factor, 1), MAX_ZOOM);
  frame.style.width = `${100 * shown.zoom}%`;
  const face = boxes.querySelector(".chosen") ?? image;
  const x = face.offsetLeft + (face.offsetWidth - view.clientWidth) / 2;
  view.scrollTo(x, face.offsetTop + (face.offsetHeight - view.clientHeight) / 2);
}

function pixelAt({ clientX, clientY }) {
  const { left, top, width, height } = frame.getBoundingClientRect();
  const fractions = [(clientX - left) / width, (clientY - top) / height];
  return fractions.map((fraction, i) => Math.round(Math.min(Math.max(fraction, 0), 1) * shown.size[i]));
}

frame.onpointerdown = (down) => {
  if (!frame.classList.contains("tagging")) return;
  const start = pixelAt(down);
  const box = boxes.querySelector(".new") ?? boxes.appendChild(Object.assign(document.createElement("div"), { className: "new" }));
  frame.setPointerCapture(down.pointerId);
  frame.onpointermove = (move) => {
    const end = pixelAt(move);
    shown.box = [...start.map((at, i) => Math.min(at, end[i])), ...start.map((at, i) => Math.abs(at - end[i]))];
    place(box, shown.box);
  };
  frame.onpointerup = () => {
    frame.onpointermove = frame.onpointerup = null;
    field.hidden = !shown.box;
    field.focus();
  };
};
form.onsubmit = async (event) => {
  event.preventDefault();
  if (await decide("tag", { beside: shown.id, box: shown.box, name: field.value })) showPhoto(shown.id).catch(complain);
  else caption.textContent = document.querySelector("#message").textContent;
};
dialog.querySelector(".tag").onclick = () => {
  frame.classList.add("tagging");
  caption.textContent = "Drag a box around the face, and then type the name.";
};
dialog.querySelector(".in").onclick = () => zoom(1.5);
dialog.querySelector(".out").onclick = () => zoom(1 / 1.5);
dialog.querySelector(".close").onclick = () => dialog.close();
dialog.onclick = ({ target, detail }) => target === dialog && detail < 2 && dialog.close();
dialog.onkeydown = ({ key, target }) => {
  const factor = { "+": 1.5, "=": 1.5, "-": 1 / 1.5 }[key];
  if (factor && target !== field) zoom(factor);
};
