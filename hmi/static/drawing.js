// The live drawing. What stands still is rebuilt when it changes; what moves glides to each new reading.
import { $, h, render, svg } from "./dom.js";
import { BAYS_AS_SEEN } from "./parts.js";
import { SEAT, readings, scene } from "./scene.js";
import { CONTAINER, across, box, burst, container, down, face, flag, project, shift, sign } from "./solids.js";

const FLOOR = 478;
// The crane runs at depth 0. The fork reaches to here, where the rack and the belt begin.
const REACH = 1.5;
const BELT_TRAVEL = 2.3;
const POST = 7;
const HALF_BAY = 94;
const GLIDE_MS = 70;
// This near, the crane stands in front of a bay's caption.
const COVER_PULSES = 150;
const ID_LENGTH = 18;
// Keeps the widest note above the crane inside the picture.
const DOUBT_MARGIN = 160;

const layers = Object.fromEntries(
  ["behind", "bays", "posts", "sensors", "mast", "carriage", "slide", "fork", "onBelt", "onFork", "captions", "doubt", "flags"].map((name) => [name, svg("g")]),
);
layers.onBelt.id = "on-belt";
layers.onFork.id = "on-fork";
const crane = svg("g", { id: "crane" }, layers.mast, layers.carriage, layers.slide, layers.fork);
$("#drawing").append(layers.behind, layers.bays, layers.posts, layers.sensors, crane, layers.onBelt, layers.onFork, layers.captions, layers.doubt, layers.flags);
layers.mast.append(box("crane", [-70, 58, 0.2], [16, FLOOR - 74, 0.5]), box("crane", [-80, FLOOR - 18, 0], [112, 13, 1]));
layers.carriage.append(box("crane", [-75, -22, 0.05], [26, 42, 0.8]), box("crane", [-49, 7, 0], [85, 9, 1]));
layers.slide.append(box("crane", [-20, 4, -0.15], [40, 3, 1.1]));
layers.fork.append(box("fork", [-26, 0, -0.25], [52, 5, 1.25]));

const target = { x: 0, y: 0, fork: 0, belt: 0 };
const shown = { ...target };
let conveyor = null;
let lastFrame = null;
let isDrawn = false;

export function update(view) {
  const seen = scene(view);
  if (!seen) return;
  const { positions, telemetry, bays, crane: { at, doubt } } = seen;
  conveyor = positions.conveyor;
  render(layers.behind, positions, behind);
  render(layers.posts, positions, (all) => posts(all, REACH, ""));
  render(layers.bays, [positions, bays], () => bays.map((each) => bay(each, positions)));
  const covered = at && bays.find(({ name }) => positions[name].every((pulses, axis) => Math.abs(pulses - at[axis]) < COVER_PULSES))?.name;
  render(layers.captions, [positions, bays, covered], () => [
    bays.map((each) => caption(each, positions, each.name === covered)),
    sign(signOf(conveyor), {}, svg("text", { dy: 5 }, "Hand-over")),
  ]);
  render(layers.doubt, doubt, () => doubt && flag([0, 0, 0], `Crane: ${doubt}`, "doubt"));
  render(layers.sensors, [conveyor, telemetry?.belt ?? 0, telemetry?.inner_barrier_blocked, telemetry?.outer_barrier_blocked], sensors);
  for (const place of ["onFork", "onBelt"]) render(layers[place], seen[place], (load) => load && loaded(load));
  const incident = view.alarms.find((alarm) => alarm.code === "incident");
  const isWaiting = view.driver?.job?.awaiting_handover && !view.setup.automatic_handover;
  render(layers.flags, [positions, bays, incident?.message, isWaiting], flags);

  crane.classList.toggle("unsure", Boolean(doubt));
  crane.toggleAttribute("hidden", at === null);
  const stock = BAYS_AS_SEEN.map((name) => `${name} ${wordFor(bays.find((each) => each.name === name))}`);
  $("#drawing").setAttribute("aria-label", `The rack: ${stock.join(", ")}`);
  render($("#readings"), readings(telemetry, view.plant), (all) =>
    Object.entries(all).map(([name, value]) => h("div", {}, h("dt", {}, name), h("dd", {}, value))),
  );

  Object.assign(target, { x: at?.[0] ?? 0, y: at?.[1] ?? 0, fork: telemetry?.fork ?? target.fork });
  target.belt = seen.onBelt ? seen.alongBelt : 0;
  if (!isDrawn) Object.assign(shown, target);
  isDrawn = true;
  if (lastFrame === null) glide((lastFrame = performance.now()));
}

function glide(now) {
  const isInstant = document.hidden || matchMedia("(prefers-reduced-motion: reduce)").matches;
  const share = isInstant ? 1 : 1 - Math.exp(-Math.max(0, now - lastFrame) / GLIDE_MS);
  for (const axis in target) shown[axis] += (target[axis] - shown[axis]) * share;
  const [x, y] = [across(shown.x), down(shown.y)];
  layers.mast.setAttribute("transform", shift(x, 0, 0));
  layers.doubt.setAttribute("transform", shift(Math.max(x - 50, DOUBT_MARGIN), 24, 0));
  layers.carriage.setAttribute("transform", shift(x, y, 0));
  layers.slide.setAttribute("transform", shift(x, y, (REACH * shown.fork) / 2));
  layers.fork.setAttribute("transform", shift(x, y, REACH * shown.fork));
  layers.onFork.setAttribute("transform", shift(x, y, REACH * shown.fork));
  layers.onBelt.setAttribute("transform", shift(...onBelt(conveyor, shown.belt)));

  const isThere = Object.keys(target).every((axis) => Math.abs(target[axis] - shown[axis]) < 0.01);
  lastFrame = isThere ? null : now;
  if (!isThere) requestAnimationFrame(glide);
}

const onBelt = ([x, y], along) => [across(x), down(y), REACH + BELT_TRAVEL * along];
const signOf = ([x, y]) => [across(x) - 22, down(y) - 58, REACH + BELT_TRAVEL + 1];
const seatOf = ([x, y]) => [across(x), down(y - SEAT), REACH];

function posts(positions, depth, kind) {
  const [first, second, third] = ["A1", "A2", "A3"].map((name) => across(positions[name][0]));
  const top = down(positions.A1[1]) - 78;
  const places = [first - HALF_BAY, (first + second) / 2, (second + third) / 2, third + HALF_BAY];
  return [
    places.map((x) => box(kind, [x - POST / 2, top, depth], [POST, FLOOR - top, 0.12])),
    box(kind, [places[0] - POST / 2, top - POST, depth], [places[3] - places[0] + POST, POST, 0.12]),
  ];
}

function behind(positions) {
  const [x, y] = onBelt(positions.conveyor, 0);
  const length = BELT_TRAVEL + 1.1;
  const leg = (dx, depth) => box("back", [x + dx, y + 12, depth], [POST, FLOOR - y - 12, 0.12]);
  const track = (dx) => box("belt", [x + dx, y, REACH], [17, 12, length]);
  const far = REACH + length;
  return [
    face("floor", [-4, FLOOR, -0.9], [790, FLOOR, -0.9], [790, FLOOR, far + 0.4], [-4, FLOOR, far + 0.4]),
    posts(positions, REACH + 0.9, "back"),
    [far - 0.2, REACH + 0.1].map((depth) => [leg(-41, depth), leg(34, depth)]),
    box("", [x - 44, y + 6, REACH + 1.1], [88, 6, length - 1.1]),
    track(-46),
    track(29),
    box("", [4, FLOOR - 5, 0.3], [770, 5, 0.4]),
  ];
}

const loaded = ({ content, isUnsure }, transform = null) => svg("g", { class: isUnsure ? "unsure" : null, transform }, container(content));
const wordFor = ({ content, isOutOfUse }) => (isOutOfUse ? "out of use" : content);

function bay({ name, content, isThere, isUnsure, isOutOfUse }, positions) {
  const [x, y] = seatOf(positions[name]);
  const arm = (from) => box("", [from, y, REACH], [HALF_BAY - 33, 5, 1]);
  return svg(
    "g",
    { id: `bay-${name}` },
    arm(x - HALF_BAY + 4),
    arm(x + 29),
    isThere && loaded({ content, isUnsure: isUnsure || isOutOfUse }, shift(x, y, REACH)),
    isOutOfUse && svg("path", { class: "barred", d: "M-40 -52L60 0M60 -52L-40 0", transform: shift(x, y, REACH) }),
  );
}

/** In front of the crane, which would hide that of the bay where it works. */
function caption(bay, positions, isCovered) {
  const { name, id, isActive } = bay;
  const [x, y] = seatOf(positions[name]);
  const shortId = id.length > ID_LENGTH ? `${id.slice(0, ID_LENGTH - 1)}…` : id;
  return sign(
    [x + 4, y + 24, REACH],
    { id: `caption-${name}`, class: isActive ? "target" : isCovered ? "covered" : null },
    svg("title", {}, `${name}: ${wordFor(bay)} ${id}`),
    svg("rect", { class: "plate", x: -56, y: -10.5, width: 112, height: 21, rx: 10.5 }),
    svg("text", { y: 5 }, svg("tspan", { class: "bay-name" }, name), ` ${wordFor(bay)}`),
    id && svg("text", { class: "id", y: 24 }, shortId),
  );
}

function sensors([conveyor, direction, inner, outer]) {
  const [x, y] = onBelt(conveyor, 0);
  const barrier = (along, isBlocked) => {
    const [cx, cy] = project(x + CONTAINER.width / 2 + 12, y + 2, onBelt(conveyor, along)[2] + 0.5);
    return svg("circle", { class: isBlocked ? "lamp blocked" : "lamp", cx, cy, r: 4.5 }, svg("title", {}, `Light barrier: ${isBlocked ? "interrupted" : "clear"}`));
  };
  const arrow = (depth) => {
    const corners = [[x - 14, y + 6, depth], [x, y + 6, depth - 0.4 * direction], [x + 14, y + 6, depth]];
    return svg("polyline", { class: "arrow", points: corners.map((corner) => project(...corner)).join(" ") });
  };
  return [direction !== 0 && [1.8, 2.4, 3].map((depth) => arrow(REACH + depth)), barrier(0, inner), barrier(1, outer)];
}

/** What the simulator knows and the driver does not, and the call for a hand-over. */
function flags([positions, bays, incident, isWaiting]) {
  const [x, y, depth] = onBelt(positions.conveyor, 1);
  const corrections = bays.filter(({ really }) => really).map(({ name, really }) => {
    const [bayX, bayY] = seatOf(positions[name]);
    return flag([bayX + 13, bayY - 71, REACH], `really ${really}`);
  });
  const isAtHandover = /second workpiece|workpiece fell/.test(incident);
  return [
    corrections,
    isAtHandover && burst([x + 12, y - 18, depth]),
    isWaiting && flag(signOf(positions.conveyor), "Hand-over", "calm"),
    incident && (isAtHandover ? flag(signOf(positions.conveyor), "Collision!") : flag([640, 494, 0], "Crash! See the alarms")),
  ];
}
