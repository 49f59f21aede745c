// Guides an operator through saying what is where. Nothing that is unknown is filled in for them.
import { act } from "./api.js";
import { $, enable, h, onSubmit, render, setText } from "./dom.js";
import { BAYS_AS_SEEN, COLORS, capital, inBay, needsReconciling, tile } from "./parts.js";

const PLACES = { rack: "In its bay", fork: "On the fork", belt: "On the belt" };
const form = $("#reconcile form");

let driver = null;

// The bay of a container that is away needs the operator's word, whatever the record remembers.
const recorded = (bay) => (bay === driver.container_of && !driver.job ? "unknown" : inBay(driver.bays, bay));
const isForkOut = () => driver.manual_control && driver.connected && driver.telemetry.fork !== 0;

onSubmit(form, (fields) => {
  // Only what differs, so that the other workpieces keep their ids.
  const changed = BAYS_AS_SEEN.filter((bay) => fields[bay].value !== recorded(bay));
  const holding = (content) => (content === "empty" ? null : { color: content });
  const bays = Object.fromEntries(changed.map((bay) => [bay, holding(fields[bay].value)]));
  act("/api/reconcile", { bays, container_at: fields.container?.value ?? (isForkOut() ? "rack" : null) });
});
$("#reconcile-done").addEventListener("click", () => act("/api/reset"));

export function update(view) {
  driver = view.driver;
  if (!driver) return;
  const away = driver.job ? null : driver.container_of;
  const isNeeded = needsReconciling(driver);
  setText($("#reconcile-why"), why(view, isNeeded));
  $("#whereabouts").hidden = !away;
  render($("#whereabouts"), [away, away && driver.container_held], () => away && whereabouts(away));
  render($("#findings"), BAYS_AS_SEEN.map(recorded), () => BAYS_AS_SEEN.map(finding));
  const moves = driver.manual_control && !driver.job && (away || isForkOut());
  const effect = moves
    ? "Stand clear: the machine then moves. It draws the fork in, and returns the container to its bay."
    : "Nothing moves. The machine is held until you reset.";
  setText($("#reconcile-effect"), effect);
  enable($("#record"), view.mayAct && !driver.busy);
  enable($("#reconcile-done"), view.mayAct && !isNeeded && Boolean(view.failsafe));
}

function why({ plant, live, failsafe }, isNeeded) {
  if (driver.busy) return "The machine is moving. Wait until it stands.";
  if (!isNeeded && driver.fault?.code === "reconciling") return "Recorded. Reset to return to service.";
  if (!isNeeded) return `The record is complete${failsafe ? ", so a reset is enough" : ""}. If the rack was changed by hand, say so here.`;
  const request = "The driver does not guess. Look at the machine, and say what you see.";
  const away = driver.container_of;
  if (!live.plant || !away) return request;
  // On the simulator there is nothing to look at but this.
  const place = plant.on_fork ? "fork" : plant.on_belt ? "belt" : plant.vacant.includes(away) ? null : "rack";
  if (!place) return `${request} In the simulator, the container of ${away} is lost: use Clean up in the attack lab.`;
  const content = inBay(plant.bays, away);
  const holds = content === "empty" ? "is empty" : `holds ${content}`;
  return `${request} In the simulator, the container of ${away} is ${PLACES[place].toLowerCase()} and ${holds}.`;
}

function whereabouts(bay) {
  const places = driver.manual_control ? Object.keys(PLACES) : ["rack"];
  const tiles = places.map((place) => tile("container", place, PLACES[place], { required: true }));
  const hint = driver.container_held !== "unknown" && h("p", { class: "hint" }, `When last known, it was ${driver.container_held}.`);
  return [h("fieldset", {}, h("legend", {}, `Where is the container of ${bay}?`), h("div", { class: "buttons" }, tiles)), hint];
}

function finding(bay) {
  const known = recorded(bay);
  const options = ["empty", ...COLORS].map((value) => h("option", { value, selected: value === known }, capital(value)));
  const question = known === "unknown" && h("option", { value: "", selected: true }, "? Look");
  return h("label", {}, bay, h("select", { name: bay, required: true, "aria-label": `Content of ${bay}` }, question, options));
}
