"""Limits on a steering torque that is sent frame by frame. The figures are opendbc's for Toyota."""

from attestation.language import Builder, Int, Parameter, choose, maximum, minimum

LIMIT = 1500
STEP = 15  # Away from zero, in one frame.
SWING = 450  # Away from zero, in one interval.
INTERVAL_MS = 250

car = Builder("Torque")
applied = car.variable("applied", Int(-LIMIT, LIMIT), initial=0)
reference = car.memory("reference", Int(-LIMIT, LIMIT), initial=0)
since_renewal = car.timer("since_renewal", limit_ms=INTERVAL_MS + 1)
torque = Parameter("torque", Int(-32768, 32767))


def at_most(distance, beyond):
    """Towards zero, the torque may move as fast as it likes."""
    return (minimum(beyond, 0) - distance <= torque) & (torque <= maximum(beyond, 0) + distance)


# The first frame after an interval is judged by the old reference, and then becomes the new one.
renews = since_renewal > INTERVAL_MS
Steer = car.command(
    "Steer",
    torque,
    effect=[
        applied.becomes(torque),
        reference.becomes(choose(renews, torque, reference)),
        since_renewal.becomes(choose(renews, 0, since_renewal)),
    ],
)
limits = {
    f"the torque must be within {LIMIT} of zero": abs(torque) <= LIMIT,
    f"the torque may grow by at most {STEP} a frame": at_most(STEP, beyond=applied),
    f"the torque may grow by at most {SWING} in {INTERVAL_MS} ms": at_most(SWING, beyond=reference),
}
car.allow(Steer, limits, always=True)
car.safe_action(Steer(0))

protocol = car.build()
