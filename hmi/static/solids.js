// An oblique view of the machine. Across and down are encoder pulses, to scale; depth is in containers.
import { svg } from "./dom.js";
import { LETTERS } from "./parts.js";

const DEPTH = { x: 26, y: -17 };
export const CONTAINER = { width: 84, height: 20 };

export const across = (pulses) => 92 + 0.31 * pulses;
export const down = (pulses) => 116 + 0.33 * pulses;
export const project = (x, y, depth) => [x + DEPTH.x * depth, y + DEPTH.y * depth];
export const shift = (x, y, depth) => `translate(${project(x, y, depth).map((value) => value.toFixed(1))})`;

export const face = (kind, ...corners) =>
  svg("polygon", { class: kind, points: corners.map((corner) => project(...corner)).join(" ") });

/** From its upper left front corner. */
export function box(kind, [left, top, near], [width, height, depth]) {
  const [right, bottom, far] = [left + width, top + height, near + depth];
  return svg(
    "g",
    { class: kind },
    face("side", [right, top, near], [right, top, far], [right, bottom, far], [right, bottom, near]),
    face("top", [left, top, near], [right, top, near], [right, top, far], [left, top, far]),
    face("front", [left, top, near], [right, top, near], [right, bottom, near], [left, bottom, near]),
  );
}

/** Words around a point. A small screen enlarges them. */
export const sign = (at, attributes, ...parts) =>
  svg("g", { ...attributes, transform: shift(...at) }, svg("g", { class: "sign" }, parts));

/** Around the middle of its lower front edge. The content is "" where nobody is meant to know it. */
export function container(content) {
  const { width, height } = CONTAINER;
  const [x, y] = project(0, -height, 0.5);
  const inside = content === "empty" ? svg("ellipse", { class: "hollow", cx: x, cy: y, rx: 21, ry: 5.5 }) : content && workpiece(content, x, y);
  return [box("container", [-width / 2, -height, 0], [width, height, 1]), inside];
}

function workpiece(content, x, y) {
  const [rx, ry, height] = [21, 6, 22];
  return svg(
    "g",
    { class: `workpiece ${content}`, transform: `translate(${x} ${y})` },
    svg("path", { d: `M${-rx} ${-height}V0a${rx} ${ry} 0 0 0 ${2 * rx} 0V${-height}z` }),
    svg("ellipse", { cy: -height, rx, ry }),
    svg("text", { y: 1 }, LETTERS[content]),
  );
}

/** A short text on a plate, around its middle. */
export function flag(at, text, kind = "") {
  const width = 22 + 7.6 * text.length;
  const plate = svg("rect", { x: -width / 2, y: -12, width, height: 24, rx: 4 });
  return sign(at, { class: `flag ${kind}` }, plate, svg("text", { y: 4.5 }, text));
}

export function burst(at) {
  const corner = (_, index) => {
    const [radius, angle] = [index % 2 ? 12 : 24, (index * Math.PI) / 9];
    return [radius * Math.sin(angle), -radius * Math.cos(angle)];
  };
  const star = svg("polygon", { points: Array.from({ length: 18 }, corner).join(" ") });
  return svg("g", { class: "flag", transform: shift(...at) }, star, svg("text", { y: 5 }, "!"));
}
