// Where things are, worked out from the driver's telemetry and record alone, as it must be on hardware.

// The fork meets a container halfway through a lift of 40 pulses.
export const SEAT = 20;
// The driver stops within this of a target.
const TOLERANCE = 10;
const FORK_OUT = 0.95;

/** "rack", "fork", "belt" or "unknown", for the container that is away from its bay. */
export function whereabouts(driver, positions) {
  const { y, fork } = driver.telemetry;
  if (driver.container_at !== "unknown" || !driver.busy || y === null) return driver.container_at;
  // In the middle of a pick-up or a set-down the record cannot know, but the fork's height tells.
  const [conveyorX, conveyorY] = positions.conveyor;
  const [bayX, bayY] = positions[driver.container_of];
  const { x } = driver.telemetry;
  if (Math.abs(x - conveyorX) < Math.abs(x - bayX)) return fork > FORK_OUT && y >= conveyorY - TOLERANCE ? "belt" : "fork";
  return y > bayY - SEAT ? "rack" : "fork";
}

/** From 0 at the fork to 1 at the hand-over. Only the two light barriers and the belt's motor tell. */
export function alongBelt(driver) {
  const { inner_barrier_blocked: inner, outer_barrier_blocked: outer, belt } = driver.telemetry;
  if (driver.container_at === "belt") return 1;
  if (inner !== outer) return outer ? 1 : 0;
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
