// The warehouse's words, and the small pictures of them that several views share.
import { h } from "./dom.js";

export const COLORS = ["red", "white", "blue"];
// In the order of every `bays` list, and as they stand in the rack.
export const BAYS = ["C1", "B1", "A1", "C2", "B2", "A2", "C3", "B3", "A3"];
export const BAYS_AS_SEEN = BAYS.toSorted();
export const HOLDS = ["reconciling", "calibrating"];
export const LETTERS = { red: "R", white: "W", blue: "B", unknown: "?", empty: "" };

export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);
// Messages end with what the command line's user should type. Where the page has a button, it leaves that out.
const TYPED = /[;,] (or )?run `hbw (reconcile|reset|stop)`[a-z ]*(?=\)|$)/g;
export const sentence = (text) => capital(text.replace(TYPED, "")).replace(/\.?$/, ".");
export const eventText = (event) => Object.values(event).join(" ") + (BAYS[event.bay] ? ` (${BAYS[event.bay]})` : "");
export const spaced = (name) => name.replaceAll("_", " ");
export const inBay = (list, bay) => list[BAYS.indexOf(bay)];

export function clock(seconds) {
  const date = new Date(seconds * 1000);
  const isToday = date.toDateString() === new Date().toDateString();
  const day = isToday ? {} : { month: "short", day: "numeric" };
  const text = date.toLocaleString([], { ...day, hour: "2-digit", minute: "2-digit", second: "2-digit", hourCycle: "h23" });
  return h("time", { datetime: date.toISOString() }, text);
}

export const piece = (content, extra = "") =>
  h("span", { class: `piece ${content} ${extra}`, "aria-hidden": "true" }, LETTERS[content]);

export const none = (text = "–") => h("span", { class: "none" }, text);
export const fact = (name, ...value) => [h("dt", {}, name), h("dd", {}, value)];

export const eventChip = (event, kind = "") =>
  h("span", { class: `event ${kind}` }, kind === "rejected" && "✕ ", eventText(event));

const describeStock = (bays) => BAYS_AS_SEEN.map((bay) => `${bay} ${inBay(bays, bay)}`).join(", ");

/** A small rack. Bays that are not as in `reference` are ringed. */
export function rack(caption, bays, reference = bays) {
  const pieces = BAYS_AS_SEEN.map((bay) =>
    piece(inBay(bays, bay), inBay(bays, bay) === inBay(reference, bay) ? "" : "differs"),
  );
  const picture = h("div", { class: "rack", role: "img", "aria-label": describeStock(bays) }, pieces);
  return h("figure", {}, picture, h("figcaption", {}, caption));
}

// Behind a waiting container, the fork is rightly out.
export const isForkOut = (driver) => driver.manual_control && driver.connected && driver.telemetry.fork !== 0 && !driver.waiting;

/** Under `planned`, a job is one step of a turn. */
export const taskOf = ({ step, operation, color }) =>
  ({ fetch: "fetch a container", put_back: "put a container back" })[step] ?? `${operation} ${color}`;

/** Whether the driver needs an operator's word, or the fork brought in, before it takes a reset. */
export function needsReconciling(driver) {
  if (!driver || driver.busy) return false;
  return driver.bays.includes("unknown") || driver.container_of !== null || (isForkOut(driver) && driver.fault !== null);
}

export const tile = (group, value, label, attributes = {}) =>
  h("label", { class: "tile" }, h("input", { type: "radio", name: group, value, ...attributes }), h("span", {}, label));

export const handoverTask = ({ operation, color }) =>
  `${operation === "store" ? `Put a ${color} workpiece into` : `Take the ${color} workpiece out of`} the container, and take your hands away`;
