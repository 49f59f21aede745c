// Calls to the HTTP API. None waits for a motor, so the browser's few connections stay free.
import { $, h } from "./dom.js";
import { sentence } from "./parts.js";

const ANSWER_MS = 15000;
const TOAST_MS = 10000;
const MAX_TOASTS = 3;
// Long enough for a refusal to be the answer. Later news comes with the live status.
export const BRIEFLY = "?wait=0.2";

export async function call(method, path, body, headers = {}) {
  const options = { method, headers, signal: AbortSignal.timeout(ANSWER_MS) };
  if (body !== undefined) {
    options.body = JSON.stringify(body);
    options.headers = { ...headers, "content-type": "application/json" };
  }
  let response;
  try {
    response = await fetch(path, options);
  } catch {
    throw new Error("the HMI did not answer, so this may or may not have been done");
  }
  const answer = await response.json().catch(() => null);
  if (response.ok) return answer;
  throw Object.assign(new Error(answer?.error ?? `the HMI answered ${response.status}`), { status: response.status });
}

/** As `call`, but shows the error and returns undefined. */
export const attempt = (...request) => call(...request).catch((error) => toast(error.message));

export function toast(text) {
  const toasts = $("#toasts");
  const words = sentence(text);
  const dismiss = () => note.remove();
  const note = h("div", {}, h("p", {}, words), h("button", { class: "small", click: dismiss }, "Dismiss"));
  for (const other of [...toasts.children]) if (other.firstChild.textContent === words) other.remove();
  toasts.append(note);
  if (toasts.children.length > MAX_TOASTS) toasts.firstChild.remove();
  setTimeout(dismiss, TOAST_MS);
}

const ownActivities = new Set();

/** Starts a reset, a move by hand or a run of the lab. Returns whether it was accepted. */
export async function act(path, body) {
  $("#toasts").replaceChildren();
  ownActivities.clear();
  const activity = await attempt("POST", path + BRIEFLY, body);
  if (activity?.state === "running") ownActivities.add(activity.id);
  return Boolean(activity);
}

export function reportActivity({ activity }) {
  const hasEnded = activity && activity.state !== "running" && ownActivities.delete(activity.id);
  if (hasEnded && activity.error) toast(`could not ${activity.name}: ${activity.error}`);
}
