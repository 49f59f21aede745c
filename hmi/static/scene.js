// Where things are, worked out from the driver's telemetry and record alone, as it must be on hardware.

// The fork meets a container halfway through a lift of 40 pulses.
export const SEAT = 20;
// The driver stops within this of a target.
const TOLERANCE = 10;
const FORK_OUT = 0.95;
const AT_THE_BAY = ["lifting the container", "setting the container down"];
const AT_THE_CONVEYOR = ["sending the container out", "waiting for the hand-over", "taking the container in"];

/** Where to draw the crane, or null, and the words that mark a position which the driver does not vouch for. */
export function craneAt({ driver, last_position: lastSeen }, positions) {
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
export function whereabouts(driver, positions, crane) {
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
export function alongBelt(driver) {
  const { inner_barrier_blocked: inner, outer_barrier_blocked: outer, belt } = driver.telemetry;
  if (inner !== outer) return outer ? 1 : 0;
  if (driver.container_at === "belt") return 1;
  if (belt) return 0.5;
  return driver.job?.phase === "taking the container in" ? 0 : 0.5;
}

export function readings({ telemetry, manual_control: hasTelemetry }, plant) {
  const { x, y, fork, belt, motors } = telemetry;
  const stroke = fork === null ? "not known" : fork === 0 ? "in" : fork === 1 ? "out" : `${Math.round(fork * 100)} %`;
  const running = motors.flatMap((power, index) => (power ? `M${index + 1}` : []));
  const machine = hasTelemetry
    ? { x: x ?? "not homed", y: y ?? "not homed", Fork: stroke, Belt: ["outward", "still", "inward"][belt + 1], Motors: running.join(" ") || "off" }
    : { Position: "not reported by the vendor's program" };
  return plant ? { ...machine, Collisions: plant.collisions, Drops: plant.drops } : machine;
}
