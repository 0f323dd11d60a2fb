// The list of cards. Only those that have been scrolled to are built, and a refresh reloads only
// those whose faces have changed. What is on the page keeps its order until the view is changed, so
// that nothing moves under the user. Names are only ever set as text.

import { get, url } from "./server.js";
import { complain, counted, decide, events, folded, state } from "./state.js";

const CARDS_AT_ONCE = 12;
const FIRST_FACES = { groups: 24, people: 24, suggestions: 36, ungrouped: 120, ignored: 120, hidden: 1 };
const MORE_FACES = 240;
const FACES_OF_A_PAIR = 10;
const SEARCHED_VIEWS = ["people", "suggestions", "groups"];

const list = document.querySelector("#cards");
const cards = new Map();
const shown = new Set(); // every key so far, so that a card which comes back has its old place
let limit = CARDS_AT_ONCE;

const fromTemplate = (id) => document.querySelector(id).content.firstElementChild.cloneNode(true);
const idsIn = (grid) => [...grid.children].map((face) => Number(face.dataset.id));
const viewOf = (name) => (/^group-\d+$/.test(name) ? "groups" : "people");

class Card {
  constructor({ name, view }) {
    Object.assign(this, { name, view, limit: FIRST_FACES[view], element: fromTemplate("#card") });
    Object.assign(this.element.dataset, { name, view });
    this.grid = this.part(".faces");
    this.grid.ariaLabel = `Faces of ${name || view}`;
    this.part("h2 bdi").textContent = name || (view === "ignored" ? "Ignored" : "In no group");
    for (const control of this.element.querySelectorAll("[data-views]")) {
      control.hidden = !control.dataset.views.includes(view);
    }

    this.input = this.part("input");
    this.input.placeholder = view === "groups" ? "Who is this?" : "Rename or merge";
    this.input.defaultValue = view === "people" ? name : "";
    this.input.ariaLabel = `Name for ${name}`;
    this.input.oninput = () => this.labelButton();
    this.input.onfocus = () => this.isEdited || this.input.select();
    this.part(".naming").onsubmit = (event) => this.submitName(event);
    this.part(".confirm").onclick = () => decide("assign", { faces: idsIn(this.grid), to: name });
    this.part(".ignore").onclick = () => this.ignoreAll().catch(complain);
    this.part(".split").onclick = () => decide("split", { name });
    this.part(".hide").onclick = () => decide("hide", { name });
    this.part(".show").onclick = () => decide("hide", { name, undo: true });
    this.part(".more").onclick = () => {
      this.limit += MORE_FACES;
      this.load();
    };
    this.labelButton();
  }

  part(selector) {
    return this.element.querySelector(selector);
  }

  get isEdited() {
    return this.input.value !== this.input.defaultValue;
  }

  /** A card stays while a name is being typed in it, even if its group has gone meanwhile. */
  get isInUse() {
    return this.isEdited && !this.isSubmitted;
  }

  labelButton() {
    const typed = this.input.value.trim().toLowerCase();
    const exists = state.overview.names.some((name) => name.toLowerCase() === typed) || viewOf(typed) === "groups";
    const otherwise = this.view === "groups" ? "Name" : "Rename";
    this.part(".naming button").textContent = exists && typed !== this.name.toLowerCase() ? "Merge" : otherwise;
  }

  async submitName(event) {
    event.preventDefault();
    if (this.isSubmitted || !this.isEdited) return;
    const typed = this.input.value.trim();
    const isThere = state.overview.views[this.view].some(({ name }) => name === this.name);
    this.isSubmitted = true;
    const [kind, body] = isThere ? ["name", { old: this.name, new: typed }] : ["assign", { faces: idsIn(this.grid), to: typed }];
    // The next name may be typed before this one is saved, so the focus moves on at once.
    const next = (this.element.nextElementSibling ?? this.element.previousElementSibling)?.querySelector("input");
    next?.focus();
    if (await decide(kind, body)) this.part(".naming").reset();
    else if (next === document.activeElement && next.value === next.defaultValue) this.input.focus();
    this.isSubmitted = false;
    this.labelButton();
  }

  async ignoreAll() {
    const faces = await get("/api/faces", { view: this.view, name: this.name, limit: this.count });
    decide("assign", { faces: faces.map(({ id }) => id), ignore: true });
  }

  update({ count, version }) {
    if (count === this.count && version === this.version) return;
    Object.assign(this, { count, version });
    const noun = this.view === "suggestions" && state.search ? "suggested face" : "face";
    this.part("h2 .count").textContent = counted(count, noun);
    this.load();
  }

  async load() {
    const { view, name, version, limit } = this;
    this.element.ariaBusy = "true";
    // A card whose person has just gone fails here, and the next refresh removes it.
    const faces = await get("/api/faces", { view, name, limit }).catch(() => null);
    if (!faces || version !== this.version || limit !== this.limit) return;
    const present = new Set(idsIn(this.grid));
    const wanted = new Set(faces.map(({ id }) => id));
    holdingStill(() => {
      for (const face of [...this.grid.children]) if (!wanted.has(Number(face.dataset.id))) face.remove();
      this.grid.append(...faces.filter(({ id }) => !present.has(id)).map((face) => faceElement(face, view)));
      this.part(".more").hidden = view === "hidden" || faces.length >= this.count;
    });
    this.part(".confirm").textContent = `Confirm ${faces.length > 1 ? `these ${faces.length}` : "it"}`;
    this.part(".more").textContent = `Show more: ${counted(this.count - faces.length, "face")} left`;
    this.element.ariaBusy = "false";
    events.dispatchEvent(new Event("drawn"));
  }
}

/** A question: whether two groups or names are one person. */
class Pair {
  constructor({ first, second }) {
    this.element = fromTemplate("#pair");
    this.element.dataset.view = "merges";
    this.element.querySelector(".yes").onclick = () => decide("name", { old: first, new: second });
    this.element.querySelector(".no").onclick = () => decide("apart", { first, second });
    [first, second].forEach(async (name, i) => {
      this.element.querySelectorAll("bdi")[i].textContent = name;
      const grid = this.element.querySelectorAll(".faces")[i];
      grid.ariaLabel = `Faces of ${name}`;
      const faces = await get("/api/faces", { view: viewOf(name), name, limit: FACES_OF_A_PAIR }).catch(() => []);
      grid.append(...faces.map((face) => faceElement(face)));
      events.dispatchEvent(new Event("drawn"));
    });
  }

  update() {}
}

function faceElement({ id, confidence }, view) {
  const face = document.createElement("div");
  Object.assign(face, { className: "face", role: "option", ariaSelected: "false", tabIndex: -1 });
  face.dataset.id = id;
  const src = url(`/faces/${id}/thumbnail`);
  face.append(Object.assign(new Image(), { loading: "lazy", draggable: false, alt: `Face ${id}`, src }));
  if (view === "suggestions") face.dataset.confidence = `${Math.round(100 * confidence)}%`;
  return face;
}

/** Make a change, and scroll so that the card under the pointer or with the focus stays in place. */
function holdingStill(change) {
  const held = list.querySelector(".card:focus-within") ?? list.querySelector(".card:hover");
  const top = held?.getBoundingClientRect().top;
  change();
  if (held?.isConnected) scrollBy(0, held.getBoundingClientRect().top - top);
}

/** What the present view or search has, each by a key. */
export function wantedCards() {
  const { view, search, overview, pairs } = state;
  if (view === "merges" && !search) return new Map((pairs ?? []).map((pair) => [`${pair.first}\n${pair.second}`, pair]));
  const found = (search ? SEARCHED_VIEWS : [view]).flatMap((each) => overview.views[each].map((card) => ({ ...card, view: each })));
  const matching = found.filter(({ name }) => folded(name).includes(folded(search)));
  return new Map(matching.map((card) => [`${card.view}\n${card.name}`, card]));
}

export function drawCards() {
  const wanted = wantedCards();
  holdingStill(() => {
    for (const [key, card] of cards) {
      if (wanted.has(key) || card.isInUse) continue;
      events.dispatchEvent(new CustomEvent("leaving", { detail: card.element }));
      card.element.remove();
      cards.delete(key);
    }
    for (const [key, summary] of wanted) {
      if (!cards.has(key) && (cards.size < limit || shown.has(key))) {
        const order = [...shown.add(key)];
        const next = order.slice(order.indexOf(key)).find((each) => cards.has(each));
        cards.set(key, summary.first ? new Pair(summary) : new Card(summary));
        list.insertBefore(cards.get(key).element, cards.get(next)?.element ?? null);
      }
      cards.get(key)?.update(summary);
    }
  });
  events.dispatchEvent(new Event("drawn"));
  // Observing anew reports the end again, if it is still in sight.
  nearEnd.disconnect();
  if (cards.size >= limit) nearEnd.observe(document.querySelector("#end"));
}

/** Start again from the top, for another view or search. */
export function resetCards() {
  cards.clear();
  shown.clear();
  list.replaceChildren();
  limit = CARDS_AT_ONCE;
  scrollTo(0, 0);
}

const nearEnd = new IntersectionObserver(
  ([end]) => {
    if (!end.isIntersecting) return;
    limit += CARDS_AT_ONCE;
    drawCards();
  },
  { rootMargin: "600px" },
);
