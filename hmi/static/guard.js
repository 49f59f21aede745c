// Behind a guard: how it stands, and what it has withheld from the program, and why.
import { act } from "./api.js";
import { $, enable, h, oncePerTap, render, setText } from "./dom.js";
import { clock, eventChip, fact, sentence } from "./parts.js";

// For so long, the state bar repeats the latest reason.
const FRESH_SECONDS = 20;

const QUESTION = "Is every container in its bay, with none on the fork or the belt?";
let isSimulated = false;

$("#get-ready").addEventListener("click", oncePerTap(() => (isSimulated || confirm(QUESTION)) && act("/api/restocked")));

export function update({ attestor, guarded, crane, plant, mayAct }) {
  if (!guarded || !attestor) return;
  const { protocol, protocol_hash, withheld_count, details, latch } = attestor;
  isSimulated = Boolean(plant);
  setText($("#containers"), whereabouts(crane, details));
  enable($("#get-ready"), mayAct);
  render($("#guard-facts"), [protocol_hash, withheld_count, details.on_violation, guarded], () => [
    fact("Program", "connects to ", h("code", {}, guarded), " as if that were the TXT"),
    details.watching ? fact("Protocol", "None. The guard only watches, and protects nothing.") : fact("Protocol", h("strong", {}, protocol), " ✓ proved safe, and enforced"),
    fact("SHA-256", h("code", { class: "hash" }, protocol_hash)),
    fact("A violation", details.on_violation === "latch" ? "latches the fail-safe" : "is withheld, and the program goes on"),
    fact("So far", `${withheld_count} withheld`),
  ]);
  const latching = latch?.cause === "controller" ? [{ event: latch.sent, reason: latch.reason, origin: "It latched the fail-safe" }] : [];
  render($("#withheld"), [...attestor.withheld, ...latching], (all) =>
    all.length ? all.toReversed().map(row) : h("li", { class: "none" }, "Nothing has been withheld since the guard started."),
  );
}

function whereabouts(crane, { doubt, watching }) {
  const next = isSimulated ? "The button below puts all back." : "Stop the machine, put all back by hand, and press the button below.";
  if (!crane || watching || doubt) return `The guard does not know where the containers are. ${next}`;
  if (!crane.vacant.length) return "Every container is in its bay. The next program can run.";
  const places = [crane.on_fork && "on the fork", crane.on_belt && "on the belt"].filter(Boolean).join(", and one is ");
  return `${crane.vacant.join(" and ")} ${crane.vacant.length > 1 ? "have" : "has"} no container. One is ${places || "on its way"}. ${next}`;
}

function row({ time, event, reason, origin, count }) {
  const circumstances = [origin, count > 1 && `${count} times`].filter(Boolean).join("; ");
  return h("li", {}, time ? clock(time) : h("span"), h("div", {}, h("p", {}, sentence(reason)), h("p", { class: "hint" }, event && eventChip(event), " ", circumstances)));
}

/** The state bar's level, title and detail. */
export function state({ live, attestor, crane }) {
  if (!live.attestor) return ["high", "Guard unreachable", "The drawing is stale, the motors may still run, and the stop on this page does not work."];
  const { latch, safe_action: safeAction } = attestor;
  if (attestor.details.doubt) {
    const cause = latch ? `${sentence(latch.reason)} ` : "";
    return ["high", "A container is unaccounted for", `${cause}The fork stays in until you put every container into its bay and press "Get ready for the next run", or run \`hbw restocked\`.`];
  }
  if (latch) {
    const motors = safeAction === "done" ? "The motors are off. After a reset, the program can move them at once." : "The motors may still run.";
    return ["high", latch.cause === "operator" ? "Emergency stop" : "Fail-safe latched", `${sentence(latch.reason.replace(/^emergency stop: /, ""))} ${motors}`];
  }
  if (!attestor.driver_connected) return ["medium", "Machine not connected", sentence(attestor.details.trouble ?? "the guard keeps dialling it")];
  if (attestor.details.watching) return ["medium", "Only watching", "Every output of the program is passed on. Nothing is protected."];
  const isMoving = crane?.telemetry.motors.some(Boolean);
  const last = attestor.withheld.at(-1);
  if (last && Date.now() / 1000 - last.time < FRESH_SECONDS) return ["medium", "Withheld", sentence(last.reason) + (isMoving ? " The machine is moving." : "")];
  if (isMoving) return ["busy", "Machine moving", "Each output of the program is checked against the proved protocol."];
  if (attestor.controller_connected) return ["calm", "Program connected", "It can start the machine at any moment."];
  return ["calm", "Waiting for a program", "The machine can start as soon as one connects."];
}
