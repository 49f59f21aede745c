// The journal: search, older entries, and export.
import { call } from "./api.js";
import { $, h, onSubmit, setText } from "./dom.js";
import { clock, sentence } from "./parts.js";
import * as tabs from "./tabs.js";

const FOLLOW_MS = 1500;

let query = "";
let next = null;
let limit = 50;
let count = 0;
let latestSearch = 0;
// The newest page follows the attestor. A search or an older page stands still, so that it can be read.
let isFollowing = true;
let shownRevision = null;
let shownAt = -Infinity;

onSubmit($("#journal form"), ({ q }) => {
  query = q.value.trim();
  isFollowing = !query;
  search(0);
});

// Where a decimal comma is usual, a spreadsheet splits at semicolons.
const delimiter = (0.5).toLocaleString().includes(",") ? ";" : ",";
const box = $("#journal form").elements.q;
const aimExport = () => ($("#export").href = `/api/journal.csv?${new URLSearchParams({ q: box.value.trim(), sentences: true, dates: true, delimiter })}`);
box.addEventListener("input", aimExport);
aimExport();

$("#older").addEventListener("click", () => {
  isFollowing = false;
  search(next);
});

export function update({ attestor, live, guarded }) {
  // Most of a guard's entries are readings, which are folded.
  limit = guarded ? 200 : 50;
  $("#anchor").hidden = !attestor?.anchor;
  setText($("#anchor-text"), attestor?.anchor ?? "");
  const isDue = isFollowing && live.attestor && attestor.revision !== shownRevision;
  if (!isDue || !tabs.isOpen("journal") || performance.now() - shownAt < FOLLOW_MS) return;
  [shownRevision, shownAt] = [attestor.revision, performance.now()];
  search(0);
}

async function search(before) {
  const own = ++latestSearch;
  const found = await call("GET", `/api/journal?${new URLSearchParams({ q: query, before, limit })}`).catch((error) => error);
  if (own !== latestSearch) return;
  if (found instanceof Error) {
    shownRevision = null;
    $("#journal-note").textContent = sentence(found.status ? found.message : "the HMI does not answer");
    return;
  }
  const body = $("#entries");
  if (!before) body.replaceChildren();
  body.append(...runs(found.entries).map(row));
  count = (before ? count : 0) + found.entries.length;
  next = found.next;
  $("#older").hidden = next === null;
  const extent = next === null ? "in the whole journal" : `back to entry ${next}`;
  $("#journal-note").textContent = `${count || "No"} ${count === 1 ? "entry" : "entries"} ${extent}.`;
}

/** Routine entries that follow each other make one row, unless someone has searched for them. */
function runs(entries) {
  const all = [];
  for (const entry of entries) {
    if (!query && entry.routine && all.at(-1)?.[0].routine) all.at(-1).push(entry);
    else all.push([entry]);
  }
  return all;
}

function row(run) {
  const [{ seq, hash, time, turn, kind, sentence: own, routine }] = run;
  const words = routine && !query ? h("span", { class: "none" }, `The sensors were read ${run.length === 1 ? "once" : `${run.length} times`}.`) : own;
  const attributes = { class: ["latch", "withheld"].includes(kind) ? "grave" : null, title: `Entry ${seq}, hash ${hash}` };
  return h("li", attributes, clock(time), h("p", {}, words), turn !== null && h("span", { class: "hint" }, `#${turn}`));
}
