// The alarm list, its history, and the strip that always shows the most urgent alarm.
import { attempt, call } from "./api.js";
import { $, enable, h, render, setText } from "./dom.js";
import { capital, clock } from "./parts.js";
import * as tabs from "./tabs.js";

const RANKS = { high: 1, medium: 2 };

let unacknowledged = [];
let historyIsFor = null;

const acknowledge = (alarms) => attempt("POST", "/api/alarms/acknowledge", { ids: alarms.map(({ id }) => id) });
$("#acknowledge-all").addEventListener("click", () => acknowledge(unacknowledged));
$("#acknowledge-first").addEventListener("click", () => acknowledge(unacknowledged.slice(0, 1)));

export function update({ alarms, mayOperate, lostAt }) {
  unacknowledged = alarms.filter((alarm) => alarm.acknowledged === null);
  $("#alarm-count").hidden = !alarms.length;
  setText($("#alarm-count"), String(alarms.length));
  $("#acknowledge-first").hidden = !unacknowledged.length;
  enable($("#acknowledge-first"), mayOperate);
  enable($("#acknowledge-all"), mayOperate && unacknowledged.length > 0);
  render($("#alarm-line"), alarms, strip);
  render($("#open-alarms"), [alarms, mayOperate], () => list(alarms, mayOperate, "No alarms."));

  const wanted = tabs.isOpen("alarms") && !lostAt ? alarms : null;
  if (wanted && wanted !== historyIsFor) loadHistory();
  historyIsFor = wanted;
}

async function loadHistory() {
  const answer = await call("GET", "/api/alarms").catch(() => null);
  if (answer) render($("#closed-alarms"), answer.closed, (closed) => list(closed, false, "None yet."));
}

const mark = ({ priority }) =>
  h("span", { class: `mark ${priority}`, role: "img", "aria-label": `${priority} priority` }, RANKS[priority]);

function standing(alarm) {
  const cause = alarm.active ? "active" : "over";
  const seen = alarm.acknowledged === null ? "unacknowledged" : `acknowledged by ${alarm.acknowledged_by}`;
  return `${cause}, ${seen}${alarm.count > 1 ? `, ${alarm.count} times` : ""}`;
}

function strip(alarms) {
  if (!alarms.length) return "No alarms";
  const [first, ...rest] = alarms;
  const more = rest.length ? ` · ${rest.length} more` : "";
  return [mark(first), clock(first.raised), h("strong", {}, capital(first.message)), h("span", {}, standing(first), more)];
}

function list(alarms, mayOperate, emptyText) {
  if (!alarms.length) return h("li", { class: "none" }, emptyText);
  return alarms.map((alarm) => {
    const isNew = alarm.acknowledged === null;
    const text = [
      h("p", { class: "message" }, capital(alarm.message)),
      alarm.active && alarm.advice && h("p", {}, alarm.advice),
      h("p", { class: "hint" }, clock(alarm.raised), ` · ${alarm.source} · ${standing(alarm)}`),
    ];
    const button = isNew && mayOperate && h("button", { class: "small", click: () => acknowledge([alarm]) }, "Acknowledge");
    return h("li", { class: `${isNew ? "unacknowledged" : ""} ${alarm.active ? "" : "gone"}` }, mark(alarm), h("div", {}, text), button);
  });
}
