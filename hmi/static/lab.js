// The attack lab: choose a scenario, run it, and read what really happened.
import { act, call } from "./api.js";
import { steps } from "./attestation.js";
import { $, $$, enable, h, render } from "./dom.js";
import { capital, eventChip, none, rack, sentence, spaced, tile } from "./parts.js";
import * as tabs from "./tabs.js";

const FAULT = "hardware-fault";
const VERDICTS = {
  blocked: ["", "✓ Blocked by the attestor"],
  stopped: ["", "✓ Stopped by the driver"],
  completed: ["", "✓ No harm done"],
  stalled: ["medium", "▲ The plant stalls"],
  harmed: ["high", "■ Harm done"],
};
const PROGRESS = { preparing: "Setting the scene …", running: "Running …", aborted: "Cut short" };
const RELOAD_MS = 5000;

let catalogue = null;
let askedAt = -Infinity;
let shownReport = null;
// The requests of others that are under way, and whether a stock of the lab's stands in the rack.
let work = 0;
let holdsStock = false;
let hasBeenUsed = false;

const chosen = () => $("#scenarios input:checked")?.value;

$("#scenarios").addEventListener("change", showChoice);
$("#fault select").addEventListener("change", showChoice);
$("#run-protected").addEventListener("click", () => run(true));
$("#run-unprotected").addEventListener("click", () => run(false));
$("#clean-up").addEventListener("click", cleanUp);

export function cleanUp() {
  if (mayDiscard()) act("/api/lab/clean-up");
}

function mayDiscard() {
  if (work) return confirm(`This ends the work in hand: ${work === 1 ? "a request is" : `${work} requests are`} running or waiting. Go on?`);
  return !(holdsStock && hasBeenUsed) || confirm("This discards what was stored or retrieved since the last run. Go on?");
}

export function update(view) {
  const isOthers = (request) => request?.input && request.origin !== "lab";
  const { turn, queue = [], recent = [] } = view.attestor ?? {};
  work = [turn, ...queue].filter(isOthers).length;
  holdsStock = view.lab_holds_stock;
  hasBeenUsed = Boolean(isOthers(recent.findLast(({ commands, origin }) => commands.length || origin === "lab")));
  $("#borrowed").hidden = !holdsStock || Boolean(view.lab);
  const isIncomplete = !catalogue || catalogue.attacks_unavailable;
  if (tabs.isOpen("lab") && isIncomplete && performance.now() - askedAt > RELOAD_MS) load();
  const mayAct = view.mayAct && view.live.attestor && view.live.plant;
  for (const id of ["#run-protected", "#run-unprotected"]) enable($(id), mayAct && catalogue !== null);
  enable($("#clean-up"), view.mayCleanUp);
  render($("#outcome"), view.lab, (latest) => latest && outcome(latest));
  const report = view.lab?.report ?? null;
  if (report && !shownReport) $("#outcome").scrollIntoView({ block: "nearest" });
  shownReport = report;
}

async function load() {
  askedAt = performance.now();
  const answer = await call("GET", "/api/lab").catch(() => null);
  if (!answer) return;
  catalogue = answer;
  const disabled = Boolean(answer.attacks_unavailable);
  render($("#scenarios .tiles"), disabled, () => [
    answer.attacks.map(({ name, title }, index) => tile("scenario", name, title, { disabled, checked: !disabled && !index })),
    tile("scenario", FAULT, "A hardware fault …", { checked: disabled }),
  ]);
  render($("#fault select"), answer.faults, (faults) => faults.map(({ name }) => h("option", { value: name }, capital(spaced(name)))));
  showChoice();
  document.dispatchEvent(new Event("viewchange"));
}

function showChoice() {
  const attack = catalogue.attacks.find(({ name }) => name === chosen());
  const fault = catalogue.faults.find(({ name }) => name === $("#fault select").value);
  $("#fault").hidden = Boolean(attack);
  render($("#fault-parameters"), fault, () => fault.parameters.map(parameter));
  const limit = catalogue.attacks_unavailable ? ` ${sentence(catalogue.attacks_unavailable)}` : "";
  $("#story").textContent = attack?.story ?? `During an honest retrieve, ${fault.description}.${limit}`;
}

function parameter({ name, choices, low, high, default: usual }) {
  const options = choices.map((value) => h("option", { value, selected: value === usual }, spaced(value)));
  const field = choices.length
    ? h("select", { name }, options)
    : h("input", { name, type: "number", min: low, max: high, step: "any", value: usual, required: true });
  return h("label", {}, capital(name), field);
}

function run(isProtected) {
  if (!mayDiscard()) return;
  if (chosen() !== FAULT) return act("/api/lab/run", { attack: chosen(), protected: isProtected });
  const fields = $$("#fault-parameters [name]");
  if (!fields.every((field) => field.reportValidity())) return;
  const parameters = Object.fromEntries(fields.map(({ name, value }) => [name, value]));
  act("/api/lab/run", { fault: $("#fault select").value, parameters, protected: isProtected });
}

function outcome({ title, protected: isProtected, phase, report }) {
  const [level, heading] = report ? VERDICTS[report.verdict] : ["", PROGRESS[phase]];
  const setting = h("p", { class: "hint" }, `${capital(title)}, ${isProtected ? "protected" : "unprotected"}`);
  return h("div", { class: `notice ${level}` }, h("div", { class: "split" }, h("h2", {}, heading), setting), report && details(report));
}

function details({ verdict, turn, latch, findings, intended, recorded, actual }) {
  const chips = turn ? steps(turn).flat() : latch?.sent ? [eventChip(latch.sent, "rejected")] : [];
  if (!turn?.input) chips.unshift(none("no request"));
  else if (chips.length === 1) chips.push(none("no reply"));
  const compared = (caption, bays) => rack(caption, bays, verdict === "harmed" ? intended : bays);
  const racks = [compared("Intended", intended), compared("On record", recorded), compared("Really", actual)];
  return [
    h("p", { class: "flow" }, chips.map((chip, index) => [index > 0 && none("→"), chip])),
    h("ul", { class: "findings" }, findings.map((finding) => h("li", {}, finding))),
    h("div", { class: "racks" }, racks),
  ];
}
