// The accounts of the requests: what waits, and what was not served. They take the place of the cycle times.
import { BRIEFLY, attempt } from "./api.js";
import { $, h, oncePerTap, render } from "./dom.js";
import { capital, piece, sentence } from "./parts.js";

// One tap for all chips, since the next one slides under the finger.
const tap = oncePerTap(attempt);
const withdraw = (key) => tap("DELETE", `/api/requests/${encodeURIComponent(key)}`);
const askAgain = (key) => tap("POST", `/api/requests/again${BRIEFLY}`, { key });
const dismiss = (key) => tap("POST", "/api/requests/dismiss", { key });

export function update({ attestor, requests, mayOperate, mayAsk }) {
  // The queue also has what a program has sent straight to the attestor.
  const waiting = (attestor?.queue ?? []).map(({ input, key, origin }) => ({ operation: input.event.replace("Request", ""), color: input.color, key, origin }));
  const unserved = requests.filter(({ is_open: isOpen, reason, key }) => isOpen && reason && !waiting.some((other) => other.key === key));
  $("#cycles").hidden = waiting.length + unserved.length > 0;
  render($("#queue"), [waiting, mayOperate], () => waiting.length > 0 && group(`${waiting.length} waiting`, "", waiting, (one) => ofWaiting(one, mayOperate)));
  render($("#unserved"), [unserved, mayOperate, mayAsk], () =>
    [...new Set(unserved.map(({ reason }) => reason))].map((reason) => {
      const alike = unserved.filter((one) => one.reason === reason);
      const state = alike[0].state === "running" ? "interrupted" : alike[0].state;
      return group(`${alike.length} ${state}`, sentence(reason), alike, (one) => ofUnserved(one, mayOperate, mayAsk));
    }),
  );
}

const nameOf = ({ operation, color }) => `${capital(operation)} ${color}`;

function group(title, reason, requests, buttonsOf) {
  const chip = (one) => h("li", { title: `${nameOf(one)}, from ${one.origin || "a client"}`, "aria-label": nameOf(one) }, piece(one.color), capital(one.operation), buttonsOf(one));
  return h("div", { class: "requests" }, h("h2", {}, title), reason && h("p", {}, reason), h("ol", {}, requests.map(chip)));
}

const button = (label, sign, click, isEnabled = true) => h("button", { "aria-label": label, title: label, "aria-disabled": String(!isEnabled), click }, sign);

const ofWaiting = (one, mayOperate) => mayOperate && one.origin.startsWith("web") && button(`Withdraw ${nameOf(one)}`, "✕", () => withdraw(one.key));

function ofUnserved(one, mayOperate, mayAsk) {
  if (!mayOperate || one.state === "running") return null;
  const again = one.origin !== "factory" && button(`Ask again: ${nameOf(one)}`, h("span", { class: "moves" }, " again"), () => askAgain(one.key), mayAsk);
  return [again, button(`Dismiss ${nameOf(one)}`, "✕", () => dismiss(one.key))];
}
