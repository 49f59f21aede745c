// Holds the latest status, and hands it to each view.
import * as alarms from "./alarms.js";
import { call, reportActivity, toast } from "./api.js";
import * as attestation from "./attestation.js";
import * as calibrate from "./calibrate.js";
import * as cycles from "./cycles.js";
import { $, $$, onDisabledTap } from "./dom.js";
import * as drawing from "./drawing.js";
import * as guard from "./guard.js";
import * as header from "./header.js";
import * as journal from "./journal.js";
import * as lab from "./lab.js";
import { Link } from "./link.js";
import * as login from "./login.js";
import * as operate from "./operate.js";
import * as reconcile from "./reconcile.js";
import * as requests from "./requests.js";
import * as stateBar from "./state-bar.js";
import * as stop from "./stop.js";
import * as tabs from "./tabs.js";

// `reconcile` may choose the open tab, and those after `tabs` ask which it is.
const VIEWS = [header, stateBar, drawing, operate, requests, cycles, reconcile, tabs, guard, attestation, lab, alarms, journal, calibrate];
const PARTS = ["attestor", "driver", "plant", "crane"];
const SETUP_RETRY_MS = 2000;

let snapshot = null;
let setup = {};
let lostAt = null;
// Outlives a part that stops answering, so that its last values can be shown as stale.
const lastKnown = {};

const link = new Link({
  onFrame(parts) {
    if (!snapshot || lostAt) loadSetup();
    snapshot = { ...snapshot, ...parts };
    lostAt = null;
    for (const part of PARTS) lastKnown[part] = snapshot[part] ?? lastKnown[part] ?? null;
    login.hide();
    update();
  },
  onLost() {
    lostAt ??= Date.now() / 1000;
    login.hide();
    update();
  },
  onStopped: stop.onAnswer,
  onLoggedOut() {
    lostAt ??= Date.now() / 1000;
    login.show(snapshot !== null);
  },
});

async function loadSetup() {
  try {
    setup = await call("GET", "/page/setup");
    update();
  } catch (error) {
    if (error.status !== 401) setTimeout(() => lostAt || loadSetup(), SETUP_RETRY_MS);
  }
}

function update() {
  if (!snapshot) return stateBar.update({ lostAt });
  const live = Object.fromEntries(PARTS.map((part) => [part, !lostAt && snapshot[part] !== null]));
  // Behind a guard there is no driver, and the guard reports the machine.
  live.machine = snapshot.guarded ? live.attestor : live.driver;
  const mayOperate = !lostAt && snapshot.user.role === "operator";
  const mayAct = mayOperate && live.machine && snapshot.activity?.state !== "running";
  const isLabPlaying = ["preparing", "running"].includes(snapshot.lab?.phase);
  const mayCleanUp = mayAct || (mayOperate && isLabPlaying);
  const mayAsk = mayOperate && live.attestor && !snapshot.failsafe && !isLabPlaying;
  const view = { ...snapshot, ...lastKnown, setup, live, lostAt, isLabPlaying, mayOperate, mayAct, mayAsk, mayCleanUp };
  for (const element of $$("[data-source]")) element.classList.toggle("stale", !live[element.dataset.source]);
  for (const element of [$("#cycles"), $("#alarms"), $("#alarm-line")]) element.classList.toggle("stale", !!lostAt);
  document.body.classList.toggle("is-guarded", Boolean(snapshot.guarded));
  reportActivity(view);
  for (const each of VIEWS) each.update(view);
}

onDisabledTap(() => snapshot?.user.role === "viewer" && toast("you are logged in as a viewer, who can watch and stop. This needs an operator"));
stop.start(link);
login.start(link);
document.addEventListener("viewchange", update);
link.dial();
