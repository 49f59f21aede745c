// One line that says how the warehouse stands, with the one button that moves it on.
import { act } from "./api.js";
import { $, enable, setText } from "./dom.js";
import * as guard from "./guard.js";
import * as lab from "./lab.js";
import { HOLDS, capital, clock, eventText, handoverTask, needsReconciling, sentence, spaced } from "./parts.js";
import * as stop from "./stop.js";
import * as tabs from "./tabs.js";

const MARKS = { high: "■", medium: "▲", lost: "✕", busy: "▶", calm: "●" };

$("#reset").addEventListener("click", () => act("/api/reset"));
$("#go-reconcile").addEventListener("click", () => tabs.open("reconcile"));
$("#end-fault").addEventListener("click", lab.cleanUp);
$("#dismiss-stop").addEventListener("click", () => stop.onAnswer(null));

export function update(view) {
  if (view.live?.machine && isStopped(view)) stop.confirm();
  const [level, title, detail] = unconfirmedStop() ?? loss(view) ?? (view.guarded ? guard.state(view) : (outage(view) ?? halt(view) ?? work(view)));
  $("#state").className = level;
  setText($("#state-mark"), MARKS[level]);
  setText($("#state-title"), title);

  const isHalted = Boolean(view.failsafe) && view.live.machine && !isRearranging(view) && !isMovedByHand(view.driver);
  const injected = isHalted && view.live.plant ? view.plant.faults.map(({ name }) => spaced(name)).join(", ") : "";
  const wayOut = view.setup?.lab ? "Clean up" : "`hbw fault clear`";
  setText($("#state-detail"), injected ? `${detail} The simulator's fault (${injected}) comes back until you use ${wayOut}.` : detail);
  $("#end-fault").hidden = !injected || !view.setup.lab;
  enable($("#end-fault"), view.mayCleanUp);
  const mustReconcile = isHalted && needsReconciling(view.driver) && view.driver.fault?.code !== "calibrating";
  $("#go-reconcile").hidden = !mustReconcile;
  $("#reset").hidden = !isHalted || mustReconcile;
  $("#dismiss-stop").hidden = !stop.isUnconfirmed();
  $("#reset").classList.toggle("moves", Boolean(view.guarded));
  enable($("#reset"), view.mayAct);
}

function isRearranging({ lab, activity }) {
  return lab?.phase === "preparing" || (activity?.state === "running" && activity.name === "clean the lab up");
}

const isMovedByHand = (driver) => driver?.busy && !driver.job && HOLDS.includes(driver.fault?.code);
const isStopped = ({ guarded, attestor, driver }) => (guarded ? attestor.safe_action === "done" : driver.fault?.code === "emergency_stop");

function unconfirmedStop() {
  if (stop.isUnconfirmed()) return ["high", "STOP NOT CONFIRMED", "The motors may still run. Stop the machine with its own button, or cut its power."];
}

function loss({ lostAt }) {
  if (lostAt) return ["lost", "Connection lost", `Since ${clock(lostAt).textContent}. All values are stale, and the stop may not arrive. Trying again …`];
}

const goingOn = (job) => (job?.awaiting_handover ? `${handoverTask(job)}.` : "The machine is still moving: it finishes what was authorised.");

function outage({ live, driver }) {
  if (!live.driver) return ["high", "Driver unreachable", "The drawing is stale, the motors may still run, and the stop on this page does not work."];
  if (!live.attestor) return ["high", "Attestor unreachable", `No request is served, but the stop works. ${driver.busy ? goingOn(driver.job) : "The drawing is live."}`];
}

function halt(view) {
  const { attestor, driver } = view;
  if (isRearranging(view)) return ["busy", "Attack lab", "Putting the machine in order …"];
  const latch = attestor.latch;
  const fault = driver.fault;
  if (fault && !HOLDS.includes(fault.code)) {
    const isStop = fault.code === "emergency_stop";
    const cause = sentence(fault.message.replace(/^emergency stop: /, ""));
    return ["high", isStop ? "Emergency stop" : "Machine fault", cause + doubtAboutMotors(driver)];
  }
  if (isMovedByHand(driver)) return ["medium", "Machine moving", `Keep clear of it. ${purpose(view)}`];
  if (fault && latch?.cause !== "controller") return ["medium", `Held for ${fault.code}`, "The machine stands, and serves no request until you reset."];
  if (!latch) return;
  const ending = driver.job ? goingOn(driver.job) : "Nothing more is forwarded.";
  return ["high", "Fail-safe latched", `${sentence(latch.reason)} ${ending}`];
}

function purpose({ driver, activity }) {
  const own = activity?.state === "running" && activity.name;
  if (own && own !== "reconcile") return `${capital(own)} …`;
  if (driver.fault.code === "calibrating") return "Someone is calibrating it.";
  return driver.container_of ? `It is recovering the container of ${driver.container_of}.` : "It is freeing the fork.";
}

function doubtAboutMotors({ connected, manual_control: drivesMotors }) {
  if (!connected) return " The machine is not connected, so its motors may still run.";
  return drivesMotors ? "" : " Only a hardware stop line halts the vendor's program.";
}

function work({ attestor, driver, setup, live }) {
  const job = driver.job;
  if (job?.awaiting_handover && !setup.automatic_handover) {
    const starts = job.step === "handover" && job.operation === "retrieve" ? "can start" : "starts";
    return ["medium", "Hand-over", `${handoverTask(job)}. The belt ${starts} as soon as you confirm.`];
  }
  if (job) {
    const doing = job.awaiting_handover ? "The belt starts by itself after the hand-over." : `The machine is moving: ${job.phase}.`;
    // Under `planned`, a request may begin with a move that has nothing to do with its color.
    const asked = attestor.unprotected ? null : attestor.turn?.input;
    const isStore = asked ? asked.event === "StoreRequest" : job.operation === "store";
    const title = `${isStore ? "Storing" : "Retrieving"} ${asked?.color ?? job.color ?? ""}`;
    return ["busy", job.ahead ? "Working ahead" : title, doing];
  }
  if (setup.speed && !live.plant) return ["medium", "Simulator unreachable", "A request waits for it for a short while."];
  if (!driver.connected) return ["medium", "Machine not connected", "A request waits for it for a short while."];
  if (attestor.turn?.input) return ["busy", "Waiting for the controller", `It was asked ${eventText(attestor.turn.input)}.`];
  if (!attestor.controller_connected) return ["medium", "Controller not connected", "A request waits for it for a short while."];
  if (attestor.unprotected) return ["calm", "Ready", "Whatever the controller sends will be carried out."];
  const waits = driver.waiting ? `The container of ${driver.waiting} waits at the conveyor. ` : "";
  if (attestor.state.spare) return ["calm", "Ready", `${waits}Keep clear: the crane may start by itself, to work ahead.`];
  if (waits) return ["calm", "Ready", waits];
  return ["calm", "Ready", "Each reply and command is checked against the proved protocol."];
}
