// Store and retrieve, the running job, its hand-over, and the queue.
import { BRIEFLY, attempt, call, toast } from "./api.js";
import { $, $$, enable, h, oncePerTap, onSubmit, render, setText } from "./dom.js";
import { COLORS, capital, eventText, piece, taskOf } from "./parts.js";

const NO = { IsFull: "the rack is full", DoesNotHaveColor: "there is no such workpiece in the rack" };
const INQUIRE_MS = 1000;

// This page's requests that have had no answer yet: by key, what was asked and when it last heard of them.
const unanswered = new Map();
let jobAtHandover = null;
// The job for which the tag id was typed, and what is in the rack.
let jobOfTag = null;
let workpieces = [];

for (const operation of ["store", "retrieve"]) {
  const buttons = COLORS.map((color) =>
    h(
      "button",
      { "aria-label": `${capital(operation)} ${color}`, click: () => ask(operation, color) },
      piece(color),
      h("span", { class: "name" }, capital(color)),
    ),
  );
  $("#orders .hint").before(h("h2", {}, capital(operation)), ...buttons);
}

onSubmit($("#handover"), async ({ workpiece }) => {
  const id = workpiece.value.trim();
  if (id && workpieces.some((other) => other?.id.toLowerCase() === id.toLowerCase())) toast(`another workpiece in the rack has the id ${id} too`);
  await attempt("POST", "/api/handover", { job: jobAtHandover, workpiece_id: id });
  workpiece.value = "";
});

async function ask(operation, color) {
  // randomUUID needs a secure context, which a factory's plain HTTP is not.
  const key = `page-${crypto.getRandomValues(new BigUint64Array(1))[0].toString(36)}`;
  const order = await attempt("POST", `/api/requests${BRIEFLY}`, { operation, color }, { "idempotency-key": key });
  if (order && !order.turn?.reply) unanswered.set(key, { words: `${operation} ${color}`, heardAt: performance.now() });
  else if (order) reportNo(order.turn);
}

function reportNo(turn) {
  if (NO[turn.reply.event]) toast(`${eventText(turn.input)} was answered no: ${NO[turn.reply.event]}`);
}

const withdraw = oncePerTap((key) => {
  unanswered.delete(key);
  attempt("DELETE", `/api/requests/${encodeURIComponent(key)}`);
});

export function update(view) {
  const mayAsk = view.mayOperate && view.live.attestor && !view.failsafe && !view.isLabPlaying;
  for (const button of $$("#orders button")) enable(button, mayAsk);
  showJob(view);
  showQueue(view);
  if (!view.live.attestor) return;
  for (const { key } of view.dropped) unanswered.delete(key);
  for (const [key, { heardAt }] of unanswered) {
    const isQueued = view.attestor.queue.some((waiting) => waiting.key === key);
    if (!isQueued && performance.now() - heardAt > INQUIRE_MS) inquire(key);
  }
}

/** What has become of a request that has left the queue. */
async function inquire(key) {
  const request = Object.assign(unanswered.get(key), { heardAt: performance.now() });
  const forgotten = (error) => error.status === 404 && { error: "the HMI restarted while it waited" };
  const order = await call("GET", `/api/requests/${key}`).catch(forgotten);
  if (!(order.turn?.reply || order.error) || !unanswered.delete(key)) return;
  if (order.turn?.reply) reportNo(order.turn);
  else toast(`${request.words} was not served: ${order.error}`);
}

function showJob({ driver, setup, mayOperate, live }) {
  const job = driver?.job;
  const last = driver?.last_job;
  const name = (some) => `${taskOf(some)}, bay ${some.bay}`;
  setText($("#job-title"), job ? capital(name(job)) : "No job");
  setText($("#job-time"), job ? `${Math.round(job.progress * 100)} % · ${Math.floor(job.seconds)} s` : "");
  setText($("#job-phase"), job ? capital(job.phase) : last ? `Last: ${name(last)}, ${last.outcome}` : "None has run yet");
  $("#job-progress").value = job?.progress ?? 0;

  const form = $("#handover");
  jobAtHandover = job?.awaiting_handover && !setup.automatic_handover ? job.number : null;
  if (jobAtHandover !== null && jobAtHandover !== jobOfTag) [jobOfTag, form.elements.workpiece.value] = [jobAtHandover, ""];
  workpieces = driver?.workpieces ?? [];
  form.hidden = jobAtHandover === null;
  form.elements.workpiece.hidden = job?.operation !== "store";
  setText($("button", form), job?.step === "handover" && job.operation === "retrieve" ? "Confirm, hands clear" : "Confirm and start belt");
  enable($("button", form), mayOperate && live.driver);
}

/** What waits, or else what the last latch dropped. Either takes the place of the cycle times. */
function showQueue({ attestor, dropped, mayOperate }) {
  const waiting = attestor?.queue ?? [];
  const requests = waiting.length ? waiting : dropped;
  $("#queue-row").hidden = !requests.length;
  $("#cycles").hidden = requests.length > 0;
  setText($("#queue-title"), waiting.length ? `${waiting.length} waiting` : `${dropped.length} dropped by the latch, not run`);
  $("#queue").className = waiting.length ? "" : "dropped";
  render($("#queue"), [requests, mayOperate && waiting.length > 0], queue);
}

function queue([requests, mayWithdraw]) {
  return requests.map(({ input, key, origin }) => {
    const operation = input.event.replace("Request", "");
    const label = `${operation} ${input.color}`;
    return h(
      "li",
      { title: `${label}, from ${origin || "a client"}`, "aria-label": label },
      piece(input.color),
      operation,
      mayWithdraw && origin.startsWith("web") && h("button", { "aria-label": `Withdraw ${label}`, click: () => withdraw(key) }, "✕"),
    );
  });
}
