// Counts and cycle times.
import { $, h, render, svg } from "./dom.js";
import { capital } from "./parts.js";

const HEADINGS = ["Jobs", "Done", "Failed", "Last cycle", "Mean cycle", "Latest cycles"];
const seconds = (value) => (Number.isFinite(value) ? `${value.toFixed(1)} s` : "–");

export function update({ cycles }) {
  render($("#cycles"), cycles, () => [
    h("thead", {}, h("tr", { title: "Since the HMI started" }, HEADINGS.map((text) => h("th", {}, text)))),
    h("tbody", {}, Object.entries(cycles).map(row)),
  ]);
}

function row([operation, { done, failed, total_seconds: total, recent_seconds: recent }]) {
  const cells = [done, failed, seconds(recent.at(-1)), seconds(total / done), recent.length ? bars(recent) : "–"];
  return h("tr", {}, h("th", { scope: "row" }, capital(operation)), cells.map((cell) => h("td", {}, cell)));
}

function bars(values) {
  const longest = Math.max(...values, 0.01);
  const bar = (value, index) => {
    const height = 1 + (13 * value) / longest;
    return svg("rect", { x: 5 * index, y: 14 - height, width: 3.5, height });
  };
  const label = values.map(seconds).join(", ");
  return svg("svg", { viewBox: "0 0 100 14", preserveAspectRatio: "none", role: "img", "aria-label": label }, values.map(bar));
}
