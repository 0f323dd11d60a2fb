// What the library holds, and the one way to change it. A "change" event follows each refresh.

import { get, post } from "./server.js";

const POLL_MILLISECONDS = 1000;
const MESSAGE_MILLISECONDS = 6000;

export const state = { view: "groups", search: "", overview: null, pairs: null };
export const events = new EventTarget();

let latestRefresh = 0;
let decisions = Promise.resolve();
let messageTimer;

export async function refresh() {
  const own = ++latestRefresh;
  const overview = await get("/api/overview");
  const pairs = state.view === "merges" ? await get("/api/merges") : null;
  if (own !== latestRefresh) return;
  Object.assign(state, { overview, pairs });
  events.dispatchEvent(new Event("change"));
}

/** Send a decision after any that are under way, and say what it did. Resolve to its success. */
export function decide(kind, body) {
  decisions = decisions.then(async () => {
    try {
      const { done } = await post(`/api/${kind}`, body);
      say(done);
      await refresh().catch(complain);
      return true;
    } catch (error) {
      complain(error);
      return false;
    }
  });
  return decisions;
}

/** Follow what the server works out by itself, and what a scan adds. */
export async function poll() {
  try {
    const { revision, busy, error } = await get("/api/status");
    if (error) throw new Error(error);
    if (revision !== state.overview?.revision || busy !== state.overview.busy) await refresh();
  } catch (error) {
    // A decision that was lost must stay in sight.
    if (!document.querySelector("#message.error:not(:empty)")) complain(error);
  }
  setTimeout(poll, POLL_MILLISECONDS);
}

export function say(text, kind = "") {
  const message = document.querySelector("#message");
  message.textContent = text;
  message.className = kind;
  clearTimeout(messageTimer);
  messageTimer = setTimeout(() => (message.textContent = ""), MESSAGE_MILLISECONDS);
}

export function complain(error) {
  say(error.message, "error");
}

/** A name without its case and its accents, to search by. */
export function folded(name) {
  const bare = name.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase().trim();
  return bare.replace(/[øłđßæœı]/g, (x) => ({ ø: "o", ł: "l", đ: "d", ß: "ss", æ: "ae", œ: "oe", ı: "i" })[x]);
}

export function counted(number, noun) {
  return `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;
}
