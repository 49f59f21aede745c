// What the attestor sees: the proof, what must come next, a violation, and the latest turns.
import { $, h, render } from "./dom.js";
import { eventChip, fact, none, rack, sentence } from "./parts.js";

const REPLIES = ["NotFull", "IsFull", "HasColor", "DoesNotHaveColor"];

export function update({ attestor }) {
  if (!attestor) return;
  const { protocol, protocol_hash, expected, latch, moving, unprotected, turn_count, violation_count } = attestor;
  const summary = { protocol, protocol_hash, expected, latch, moving, unprotected, turn_count, violation_count, isInTurn: Boolean(attestor.turn), spare: attestor.state.spare };
  render($("#proof"), summary, proof);
  render($("#violation"), latch, () => latch?.cause === "controller" && violation(latch));
  render($("#turns tbody"), [attestor.recent, expected, latch, unprotected], () =>
    attestor.recent.length
      ? attestor.recent.toReversed().map((turn) => rows(turn, attestor))
      : h("tr", {}, h("td", { colspan: 5, class: "reason" }, "No turn since the attestor started. Store a workpiece to see one.")),
  );
}

function proof(attestor) {
  const count = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;
  const standing = attestor.unprotected ? h("strong", {}, "proved safe, but NOT ENFORCED") : "✓ proved safe, and enforced";
  return [
    fact("Protocol", h("strong", {}, attestor.protocol), " ", standing),
    fact("SHA-256", h("code", { class: "hash" }, attestor.protocol_hash)),
    fact("So far", `${count(attestor.turn_count, "turn")}, ${count(attestor.violation_count, "violation")}`),
    fact("Expects next", next(attestor)),
  ];
}

function next({ latch, unprotected, expected, moving, isInTurn, spare }) {
  if (latch) return "An operator's reset";
  if (unprotected) return "Anything at all";
  if (expected) return [eventChip(expected, "awaited"), " from the controller"];
  if (moving) return "The end of the move, and no message before it";
  if (isInTurn) return "A step that the protocol allows, from the controller";
  return spare ? `A request, or up to ${spare} more of the controller's own moves` : "A request, and nothing from the controller";
}

function violation(latch) {
  const facts = [
    fact("Sent", latch.sent ? eventChip(latch.sent, "rejected") : none("nothing that can be read")),
    latch.expected && fact("Expected", eventChip(latch.expected)),
    !(latch.sent && latch.expected) && fact("Reason", sentence(latch.reason)),
  ];
  const heading = h("h2", {}, latch.turn ? `Violation in turn ${latch.turn}` : "Violation between turns");
  const account = h("div", { class: "account" }, heading, h("dl", { class: "facts" }, facts));
  return h(
    "div",
    { class: "notice high" },
    h("div", { class: "split" }, account, latch.state?.bays && rack("In this state", latch.state.bays)),
    h("p", {}, latch.sent && "It did not reach the machine. ", "Restart or replace the controller, then press ", h("strong", {}, "Reset"), " above, or run ", h("code", {}, "hbw reset"), "."),
  );
}

/** A turn's three steps, each a list of chips. */
export function steps(turn, expected = null) {
  const replies = turn.reply ? [eventChip(turn.reply)] : [];
  const commands = turn.commands.map((command) => eventChip(command));
  const place = (event, kind) => (REPLIES.includes(event.event) ? replies : commands).push(eventChip(event, kind));
  if (turn.rejected) place(turn.rejected, "rejected");
  if (expected && !turn.outcome) place(expected, "awaited");
  return [turn.input ? [eventChip(turn.input)] : [], replies, commands];
}

function rows(turn, attestor) {
  const cells = steps(turn, attestor.expected).map((chips) => h("td", {}, chips.length ? chips : none()));
  const [kind, words] = verdict(turn);
  const title = `From ${turn.origin || "a client"}, ${new Date(turn.time * 1000).toLocaleString()}`;
  const reason = turn.reason && !turn.rejected && h("tr", {}, h("td", { class: "reason" }), h("td", { colspan: 4, class: "reason" }, sentence(turn.reason)));
  return [h("tr", { title }, h("td", {}, turn.number), cells, h("td", { class: kind }, words)), reason];
}

function verdict(turn) {
  if (turn.unprotected) return ["unchecked", "▲ unchecked"];
  if (turn.rejected || turn.reason?.startsWith("the controller")) return ["blocked", "✕ blocked"];
  if (turn.outcome === "failed") return ["unchecked", "■ cut short"];
  return ["", turn.outcome ? "✓ conforms" : "▶ running"];
}
