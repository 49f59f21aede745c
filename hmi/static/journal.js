// The journal: search, older entries, and export.
import { call } from "./api.js";
import { $, h, onSubmit, setText } from "./dom.js";
import { clock, sentence } from "./parts.js";
import * as tabs from "./tabs.js";

const FOLLOW_MS = 1500;

let query = "";
let next = null;
let latestSearch = 0;
// The newest page follows the attestor. A search or an older page stands still, so that it can be read.
let isFollowing = true;
let shownRevision = null;
let shownAt = -Infinity;

onSubmit($("#journal form"), ({ q }) => {
  query = q.value.trim();
  isFollowing = !query;
  $("#export").href = `/api/journal.csv?${new URLSearchParams({ q: query, sentences: true })}`;
  search(0);
});

$("#older").addEventListener("click", () => {
  isFollowing = false;
  search(next);
});

export function update({ attestor, live }) {
  $("#anchor").hidden = !attestor?.anchor;
  setText($("#anchor-text"), attestor?.anchor ?? "");
  const isDue = isFollowing && live.attestor && attestor.revision !== shownRevision;
  if (!isDue || !tabs.isOpen("journal") || performance.now() - shownAt < FOLLOW_MS) return;
  [shownRevision, shownAt] = [attestor.revision, performance.now()];
  search(0);
}

async function search(before) {
  const own = ++latestSearch;
  const found = await call("GET", `/api/journal?${new URLSearchParams({ q: query, before })}`).catch((error) => error);
  if (own !== latestSearch) return;
  if (found instanceof Error) {
    shownRevision = null;
    $("#journal-note").textContent = sentence(found.status ? found.message : "the HMI does not answer");
    return;
  }
  const body = $("#entries");
  if (!before) body.replaceChildren();
  body.append(...found.entries.map(row));
  next = found.next;
  $("#older").hidden = next === null;
  const count = body.children.length;
  const extent = next === null ? "in the whole journal" : `back to entry ${next}`;
  $("#journal-note").textContent = `${count || "No"} ${count === 1 ? "entry" : "entries"} ${extent}.`;
}

function row({ seq, hash, time, turn, kind, sentence: words }) {
  const attributes = { class: ["latch", "withheld"].includes(kind) ? "grave" : null, title: `Entry ${seq}, hash ${hash}` };
  return h("li", attributes, clock(time), h("p", {}, words), turn !== null && h("span", { class: "hint" }, `#${turn}`));
}
