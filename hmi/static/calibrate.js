// Calibration by jogging. Each press is one bounded move, so a lost connection leaves no motor running.
import { act } from "./api.js";
import { $, $$, enable, h, render, setText } from "./dom.js";
import { BAYS_AS_SEEN, HOLDS, capital, fact, isForkOut, tile } from "./parts.js";

const PLACES = [...BAYS_AS_SEEN, "conveyor"];
const chosen = () => $("#places input:checked").value;
const signed = (number) => (number < 0 ? `−${-number}` : `+${number}`);

$("#places").append(
  ...PLACES.map((place) => tile("place", place, [capital(place), h("small", { id: `at-${place}` })], { checked: place === "A1" })),
);
$("#places").addEventListener("change", () => document.dispatchEvent(new Event("viewchange")));
$("#home").addEventListener("click", () => act("/api/calibration/home"));
$("#go").addEventListener("click", () => act("/api/calibration/go", { place: chosen() }));
$("#teach").addEventListener("click", () => act("/api/calibration/teach", { place: chosen() }));
$("#undo-teach").addEventListener("click", () => act("/api/calibration/undo", { place: chosen() }));
$("#calibrate-done").addEventListener("click", () => act("/api/reset"));
for (const button of $$("#jogging button")) {
  const { part, sign } = button.dataset;
  button.addEventListener("click", () => act("/api/calibration/jog", { part, amount: sign * $("#step").value }));
}

export function update({ driver, calibration, learned, mayAct }) {
  if (!driver || !calibration) return;
  render($("#learned"), learned, () => Object.entries(learned).map(([way, words]) => fact(way, words)));
  const place = chosen();
  const { x, y } = driver.telemetry;
  const [taughtX, taughtY] = calibration.positions[place];
  const isHomed = x !== null && y !== null;
  const isStopped = driver.fault !== null && !HOLDS.includes(driver.fault.code);

  for (const each of PLACES) setText($(`#at-${each}`), calibration.positions[each].join(", "));
  setText($("#calibrate-why"), why(driver, isStopped));
  setText($("#go"), `Go to ${place}`);
  setText($("#teach"), `Save as ${place}`);
  const before = driver.taught_over[place];
  $("#undo-teach").hidden = !before;
  setText($("#undo-teach"), `Undo: back to ${before?.join(", ")}`);
  const offset = `The crane is at ${x}, ${y}: ${signed(x - taughtX)}, ${signed(y - taughtY)} from the saved ${place}.`;
  setText($("#offset"), isHomed ? offset : "The crane's position is not known yet. Go to a place first.");

  const mayMove = mayAct && !driver.busy && !isStopped;
  for (const button of $$("#go, #home, #undo-teach, #jogging button")) enable(button, mayMove);
  enable($("#teach"), mayMove && isHomed);
  enable($("#calibrate-done"), mayMove && driver.fault !== null && !isForkOut(driver));
}

function why(driver, isStopped) {
  if (isStopped) return "Nothing moves by hand until the stop or the fault has been reset.";
  if (driver.job) return "A job is running. Wait for its end.";
  if (!driver.connected) return "The machine is not connected.";
  if (driver.waiting) return `Keep clear: the first move returns the waiting container to ${driver.waiting}, and holds the machine until you finish.`;
  if (driver.fault && isForkOut(driver)) return "The fork is out. Bring it in before you travel or finish.";
  return "The first move takes the machine out of service until you finish. Keep hands clear of it.";
}
