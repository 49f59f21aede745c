// Where things are, worked out from the driver's telemetry and record alone, as it must be on hardware.
// A scene has the places, the crane, each bay, and what is on the fork and on the belt. drawing.js draws it.
import { BAYS, inBay } from "./parts.js";

// The fork meets a container halfway through a lift of 40 pulses.
export const SEAT = 20;
// The driver stops within this of a target.
const TOLERANCE = 10;
const FORK_OUT = 0.95;
const AT_THE_BAY = ["lifting the container", "setting the container down"];
const AT_THE_CONVEYOR = ["sending the container out", "waiting for the hand-over", "taking the container in"];

/** Null until there is something to draw. */
export function scene(view) {
  if (view.crane) return ofTheGuard(view);
  return view.driver && view.calibration ? ofTheDriver(view) : null;
}

function ofTheDriver(view) {
  const { driver, calibration: { positions }, plant, live } = view;
  const crane = craneAt(view, positions);
  const away = driver.container_of ?? driver.waiting;
  const where = driver.container_of ? whereabouts(driver, positions, crane.at) : "belt";
  const load = (place, isUnsure) => (away && where === place ? { content: inBay(driver.bays, away), isUnsure } : null);
  const isUnsure = !driver.job && driver.container_at === "unknown";
  const truth = live.plant && !driver.busy ? plant.bays : driver.bays;
  const bay = (name, index) => ({
    name,
    content: driver.bays[index],
    id: driver.workpieces[index]?.id ?? "",
    isThere: name !== away || where === "rack" || where === "unknown",
    isUnsure: name === driver.container_of && !driver.job,
    isActive: name === (driver.job?.bay ?? away),
    isOutOfUse: driver.out_of_use.includes(name),
    really: [truth[index], "unknown"].includes(driver.bays[index]) ? null : truth[index],
  });
  return {
    positions,
    telemetry: driver.manual_control ? driver.telemetry : null,
    crane: driver.manual_control ? crane : { at: null },
    bays: BAYS.map(bay),
    onFork: crane.at && load("fork", isUnsure),
    onBelt: load("belt", isUnsure),
    alongBelt: alongBelt(driver.telemetry, !driver.container_of || driver.container_at === "belt", driver.job?.phase),
  };
}

/** A guard knows where the containers are. What is in them, only a simulator can tell. */
function ofTheGuard({ crane: { telemetry, calibration, vacant, on_fork: isOnFork, on_belt: isOnBelt }, plant }) {
  const { x, y } = telemetry;
  const bay = (name, index) => ({ name, content: plant?.bays[index] ?? "", id: "", isThere: !vacant.includes(name) });
  return {
    positions: calibration.positions,
    telemetry,
    crane: { at: [x ?? plant?.x ?? 0, y ?? plant?.y ?? 0], doubt: x === null || y === null ? "not homed" : null },
    bays: BAYS.map(bay),
    onFork: isOnFork ? { content: plant?.on_fork ?? "" } : null,
    onBelt: isOnBelt ? { content: plant?.on_belt ?? "" } : null,
    alongBelt: alongBelt(telemetry, false),
  };
}

/** Where to draw the crane, or null, and the words that mark a position which the driver does not vouch for. */
function craneAt({ driver, last_position: lastSeen }, positions) {
  const { x, y } = driver.telemetry;
  if (x !== null && y !== null) return { at: [x, y] };
  const doubt = driver.telemetry.motors.some(Boolean) ? "moving, not homed" : null;
  if (lastSeen) return { at: [x ?? lastSeen[0], y ?? lastSeen[1]], doubt: doubt ?? "last seen here" };
  if (!driver.container_of) return { at: [x ?? 0, y ?? 0], doubt: doubt ?? "position unknown" };
  // Nobody was watching, but the record says in which phase the job ended.
  const phase = driver.last_job?.phase;
  const place = AT_THE_CONVEYOR.includes(phase) ? "conveyor" : AT_THE_BAY.includes(phase) ? driver.container_of : null;
  return place ? { at: positions[place], doubt: doubt ?? "stopped about here" } : { at: null, doubt: doubt ?? "position unknown" };
}

/** "rack", "fork", "belt" or "unknown", for the container that is away from its bay. */
function whereabouts(driver, positions, crane) {
  const { fork, outer_barrier_blocked: isAtHandover } = driver.telemetry;
  if (driver.container_at !== "unknown") return driver.container_at;
  if (isAtHandover) return "belt";
  if (!crane) return "unknown";
  // In the middle of a pick-up or a set-down the record cannot know, but the fork's height tells.
  const [x, y] = crane;
  const [conveyorX, conveyorY] = positions.conveyor;
  const [bayX, bayY] = positions[driver.container_of];
  if (Math.abs(x - conveyorX) < Math.abs(x - bayX)) return fork > FORK_OUT && y >= conveyorY - TOLERANCE ? "belt" : "fork";
  return y > bayY - SEAT ? "rack" : "fork";
}

/** From 0 at the fork to 1 at the hand-over. Only the two light barriers and the belt's motor tell. */
function alongBelt({ inner_barrier_blocked: inner, outer_barrier_blocked: outer, belt }, isDelivered, phase) {
  if (inner !== outer) return outer ? 1 : 0;
  if (isDelivered) return 1;
  if (belt) return 0.5;
  return phase === "taking the container in" ? 0 : 0.5;
}

export function readings(telemetry, plant) {
  const machine = telemetry ? measured(telemetry) : { Position: "not reported by the vendor's program" };
  return plant ? { ...machine, Collisions: plant.collisions, Drops: plant.drops } : machine;
}

function measured({ x, y, fork, belt, motors }) {
  const stroke = fork === null ? "not known" : fork === 0 ? "in" : fork === 1 ? "out" : `${Math.round(fork * 100)} %`;
  const running = motors.flatMap((power, index) => (power ? `M${index + 1}` : []));
  return { x: x ?? "not homed", y: y ?? "not homed", Fork: stroke, Belt: ["outward", "still", "inward"][belt + 1], Motors: running.join(" ") || "off" };
}
