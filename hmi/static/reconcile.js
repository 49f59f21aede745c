// Recovery: asks only what the driver does not know, and fills in none of it. One button then does the rest.
import { act } from "./api.js";
import { $, $$, enable, h, onSubmit, render, setText } from "./dom.js";
import { BAYS_AS_SEEN, COLORS, capital, inBay, isForkOut, needsReconciling, piece, tile } from "./parts.js";
import * as tabs from "./tabs.js";

const PLACES = { rack: "In its bay", fork: "On the fork", belt: "On the belt" };
// With the fork out, each answer also vouches that it can be pulled straight back.
const CLEARANCES = { rack: ", with the fork clear of it", fork: ", which carries it freely", belt: ", with the fork clear of it" };
const CONTENTS = ["empty", ...COLORS];
const form = $("#reconcile form");

let view = null;
let wasNeeded = false;
let stopSerial;

const away = () => (view.driver.job ? null : view.driver.container_of);
// The bay of a container that is away needs the operator's word, whatever the record remembers.
const recorded = (bay) => (bay === away() ? "unknown" : inBay(view.driver.bays, bay));
// Only what differs, so that the other workpieces keep their ids.
const changed = () => BAYS_AS_SEEN.filter((bay) => form.elements[bay].value !== recorded(bay) && !isMissing(bay));
const whereabouts = () => form.elements.container?.value ?? null;
const isMissing = (bay) => bay === away() && whereabouts() === "missing";
const carries = () => Boolean(away()) && view.driver.manual_control && !["rack", "missing"].includes(whereabouts());
// A violation, and a restart of the vendor's program, each need a reset that is meant.
const resumes = () => view.driver.manual_control && view.attestor?.latch?.cause !== "controller";

form.addEventListener("change", () => document.dispatchEvent(new Event("viewchange")));
onSubmit(form, async (fields) => {
  const bays = Object.fromEntries(changed().map((bay) => [bay, workpiece(bay, fields[bay].value)]));
  // If the move is cut short, these answers must not stand ready for the next attempt.
  if (await act("/api/reconcile", { bays, container_at: whereabouts(), reset: resumes(), stop_serial: stopSerial })) form.reset();
});
for (const button of $$("#fork-out button")) {
  button.addEventListener("click", () => act("/api/reconcile/nudge", { direction: button.value, stop_serial: stopSerial }));
}

/** A workpiece of the color that the record had there keeps its tag. */
function workpiece(bay, content) {
  if (content === "empty") return null;
  const known = inBay(view.driver.workpieces, bay) ?? (bay === away() ? view.driver.last_job?.workpiece : null);
  return known?.color === content ? known : { color: content };
}

export function update(latest) {
  view = latest;
  const { driver } = view;
  if (!driver) return;
  // Answers from before a stop must not start the machine after it.
  if (driver.stop_serial !== stopSerial) form.reset();
  stopSerial = driver.stop_serial;
  const isNeeded = needsReconciling(driver) && driver.fault?.code !== "calibrating";
  const isFirstNeeded = isNeeded && !wasNeeded;
  // A nudge of the fork is no end of the recovery.
  if (!driver.busy) wasNeeded = isNeeded;
  document.body.classList.toggle("is-recovering", wasNeeded);
  // A class that watches the lab is reading its report.
  if (isFirstNeeded && view.mayOperate && !view.lab && !tabs.isOpen("lab")) tabs.show("reconcile");

  setText($("#reconcile-why"), why(isNeeded));
  const isNudging = driver.busy && view.activity?.state === "running" && view.activity.name.startsWith("nudge");
  form.hidden = driver.busy && !isNudging;
  if (driver.busy) for (const button of $$("button", form)) enable(button, false);
  else ask(isNeeded);

  $("#bays-in-use").hidden = driver.protocol !== "planned" || isNeeded;
  render($("#uses"), driver.out_of_use, (unused) => BAYS_AS_SEEN.map((bay) => use(bay, unused.includes(bay))));
  for (const button of $$("#uses button")) enable(button, view.mayAct && !driver.busy);
}

function ask(isNeeded) {
  const { driver } = view;
  const mustFreeFork = isNeeded && isForkOut(driver);
  const unknown = BAYS_AS_SEEN.filter((bay) => recorded(bay) === "unknown");
  $("#fork-out").hidden = !mustFreeFork;
  // In mid-stroke, the interlocks allow no move up or down.
  $("#nudges").hidden = driver.telemetry.fork !== 1;
  render($("#questions"), [driver.last_job?.number, away(), driver.container_at, mustFreeFork, unknown], () => [
    (away() || mustFreeFork) && askWhere(mustFreeFork),
    unknown.map(askWhat),
  ]);
  render($("#findings"), BAYS_AS_SEEN.map(recorded), () => BAYS_AS_SEEN.map(correction));

  const moves = mustFreeFork || carries();
  if (away()) $(`[name="${away()}"]`, form).closest("fieldset").disabled = isMissing(away());
  const ending = resumes() ? "The warehouse then returns to service." : "The warehouse stays out of service until you reset.";
  setText($("#reconcile-effect"), `${moves ? `Stand clear: the machine starts at once. It ${motion(mustFreeFork)}.` : "Nothing moves."} ${ending}`);
  setText($("#recover"), `${moves ? "Start the crane" : "Save"}${resumes() ? " and resume" : ""}`);
  $("#recover").classList.toggle("moves", moves);
  $("#conclusion").hidden = !isNeeded && !changed().length;
  for (const button of $$("button", form)) enable(button, view.mayAct);
}

function motion(mustFreeFork) {
  const steps = [
    mustFreeFork && "pulls the fork in",
    whereabouts() === "belt" && "runs the belt",
    carries() && `carries the container to ${away()}`,
  ];
  return new Intl.ListFormat("en").format(steps.filter(Boolean));
}

function why(isNeeded) {
  const { driver, plant, live, failsafe, setup } = view;
  if (driver.busy) return "The machine is moving. Keep clear of it until it stands.";
  if (!isNeeded && setup.after_reconciling && driver.fault?.code === "reconciling") {
    return `Saved. The vendor's program keeps a stock of its own. Now ${setup.after_reconciling}.`;
  }
  if (!isNeeded) return `The driver knows where everything is${failsafe && driver.manual_control ? ", so a reset is enough" : ""}.`;
  const request = driver.manual_control
    ? "The driver does not guess, so look at the machine."
    : "Stop the program on the warehouse's TXT, and look at the machine.";
  if (!live.plant || !away()) return request;
  // On the simulator there is nothing to look at but this.
  const place = plant.on_fork ? "fork" : plant.on_belt ? "belt" : plant.vacant.includes(away()) ? null : "rack";
  if (!place) return `In the simulator, the container of ${away()} is missing. Clean up in the attack lab puts one there.`;
  const content = inBay(plant.bays, away());
  const holds = content === "empty" ? "is empty" : `holds ${content}`;
  return `${request} In the simulator, the container of ${away()} is ${PLACES[place].toLowerCase()} and ${holds}.`;
}

const question = (words, tiles, hint) =>
  h("li", {}, h("fieldset", {}, h("legend", {}, words), h("div", { class: "buttons" }, tiles)), hint && h("p", { class: "hint" }, hint));

function askWhere(mustFreeFork) {
  const answer = (place, words) => tile("container", place, words, { required: true });
  if (!away()) return question("Can the fork be pulled straight back?", answer("rack", "Yes, it is clear of everything"));
  const places = view.driver.manual_control ? Object.keys(PLACES) : ["rack"];
  const answers = places.map((place) => answer(place, PLACES[place] + (mustFreeFork ? CLEARANCES[place] : "")));
  const canSpareIt = view.driver.protocol === "planned";
  if (canSpareIt) answers.push(answer("missing", `Missing${mustFreeFork ? ", and the fork is clear" : ""}: take ${away()} out of use`));
  const lead = view.driver.manual_control ? "If it has fallen or stands askew, put" : "If it is elsewhere, put";
  return question(`Where is the container of ${away()}?`, answers, `${lead} it into ${away()} by hand.${canSpareIt ? "" : " If it is missing, put another there."}`);
}

function askWhat(bay) {
  const held = bay === away() ? view.driver.container_held : "unknown";
  const answers = CONTENTS.map((content) => tile(bay, content, [piece(content), capital(content)], { required: true }));
  const hint = held !== "unknown" && `When last known, it ${held === "empty" ? "was empty" : `held ${held}`}.`;
  return question(`What is in the container of ${bay}?`, answers, hint);
}

function correction(bay) {
  const known = recorded(bay);
  if (known === "unknown") return h("p", { class: "none" }, `${bay} see above`);
  const options = CONTENTS.map((value) => h("option", { value, selected: value === known }, capital(value)));
  return h("label", {}, bay, h("select", { name: bay, "aria-label": `Content of ${bay}` }, options));
}

function use(bay, isOutOfUse) {
  const click = () => act("/api/bays", { bay, in_use: isOutOfUse });
  return h("button", { "aria-pressed": String(isOutOfUse), "aria-label": `${bay} out of use`, click }, `${bay} ${isOutOfUse ? "out of use" : "in use"}`);
}
