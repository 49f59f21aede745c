// Store and retrieve, the running job, and its hand-over.
import { BRIEFLY, attempt, toast } from "./api.js";
import { $, $$, enable, h, oncePerTap, onSubmit, setText } from "./dom.js";
import { COLORS, capital, piece, taskOf } from "./parts.js";

const HURRY_SECONDS = 30;

let jobAtHandover = null;
// The job for which the tag id was typed, and what is in the rack.
let jobOfTag = null;
let workpieces = [];

for (const operation of ["store", "retrieve"]) {
  const buttons = COLORS.map((color) =>
    h(
      "button",
      { "aria-label": `${capital(operation)} ${color}`, click: oncePerTap(() => ask(operation, color)) },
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

function ask(operation, color) {
  // randomUUID needs a secure context, which a factory's plain HTTP is not.
  const key = `page-${crypto.getRandomValues(new BigUint64Array(1))[0].toString(36)}`;
  attempt("POST", `/api/requests${BRIEFLY}`, { operation, color }, { "idempotency-key": key });
}

export function update(view) {
  for (const button of $$("#orders button")) enable(button, view.mayAsk);
  showJob(view);
  showHandover(view);
}

function showJob({ driver, requests }) {
  const job = driver?.job;
  const done = requests.find(({ state }) => state === "done");
  setText($("#job-title"), job ? capital(`${taskOf(job)}, bay ${job.bay}`) : "No job");
  setText($("#job-time"), job ? `${Math.round(job.progress * 100)} % · ${Math.floor(job.seconds)} s` : "");
  setText($("#job-phase"), job ? capital(job.phase) : done ? `Last done: ${done.operation} ${done.color}` : "None has been done yet");
  $("#job-progress").value = job?.progress ?? 0;
}

function showHandover({ driver, setup, mayOperate, live }) {
  const job = driver?.job;
  const form = $("#handover");
  jobAtHandover = job?.awaiting_handover && !setup.automatic_handover ? job.number : null;
  if (jobAtHandover !== null && jobAtHandover !== jobOfTag) [jobOfTag, form.elements.workpiece.value] = [jobAtHandover, ""];
  workpieces = driver?.workpieces ?? [];
  form.hidden = jobAtHandover === null;
  const left = form.hidden ? null : driver.handover_seconds_left;
  $("#job-time").classList.toggle("hurry", left !== null && left <= HURRY_SECONDS);
  if (left !== null) setText($("#job-time"), `${Math.floor(left / 60)}:${String(left % 60).padStart(2, "0")} left`);
  if (!form.hidden) setText($("#instruction"), job.operation === "store" ? `Put a ${job.color} workpiece in.` : `Take the ${job.color} workpiece out.`);
  form.elements.workpiece.hidden = job?.operation !== "store";
  setText($("button", form), job?.step === "handover" && job.operation === "retrieve" ? "Confirm, hands clear" : "Confirm and start belt");
  enable($("button", form), mayOperate && live.driver);
}
