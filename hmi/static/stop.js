// The emergency stop. It goes out twice: over the live connection, which is open already and has no
// queue, and as an HTTP request, in case that connection is down. It is never disabled.
import { call } from "./api.js";
import { $ } from "./dom.js";

const CONFIRM_MS = 2000;

// Null, or the press that has not been confirmed: when it was, and whether it is overdue.
let unconfirmed = null;

export const isUnconfirmed = () => unconfirmed?.isOverdue ?? false;

function settle(state) {
  unconfirmed = state;
  document.dispatchEvent(new Event("viewchange"));
}

/** The live status shows the driver stopped, which is as good as its answer. */
export function confirm() {
  unconfirmed = null;
}

export function onAnswer(error) {
  if (unconfirmed) settle(error ? { isOverdue: true } : null);
}

export function start(link) {
  function press() {
    link.sendStop();
    call("POST", "/api/stop").then(() => onAnswer(null), () => {});
    const own = (unconfirmed = { isOverdue: isUnconfirmed() });
    setTimeout(() => unconfirmed === own && settle({ isOverdue: true }), CONFIRM_MS);
  }
  // On the way down: a finger that slips off the button makes no click.
  $("#stop").addEventListener("pointerdown", press);
  $("#stop").addEventListener("click", (event) => event.detail === 0 && press());
  document.addEventListener("keydown", (event) => {
    // With Ctrl it is AltGr, which types a character.
    if (!event.altKey || event.ctrlKey || (event.code !== "KeyX" && event.key !== "x")) return;
    event.preventDefault();
    if (!event.repeat) press();
  });
}
