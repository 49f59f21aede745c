"""Two tanks over one catch basin. What the transfer pump takes from the first goes into the second.

Levels are in mm. Two feeds fill the first tank, and the pump runs at one of two speeds.
"""

from attestation.language import Bool, Builder, Int, Parameter, Rate

tanks = Builder("Tanks", latency_ms=100)
mains, well = (tanks.variable(name, Bool(), initial=False) for name in ("mains", "well"))
drain = tanks.variable("drain", Bool(), initial=False)
speed = tanks.variable("speed", Int(0, 2), initial=0)
first, second = (
    tanks.sensor(name, Int(0, 1200), initial=400, max_age_ms=500) for name in ("first", "second")
)
on, wanted = Parameter("on", Bool()), Parameter("wanted", Int(0, 2))

feeds = Rate(20, only_if=mains, lag_ms=500) + Rate(7.5, only_if=well, lag_ms=500)
transfer = Rate(12.5, times=speed, at_least=10, lag_ms=300)
tanks.assume_rates(first, noise=3, rises=feeds, falls=transfer)
tanks.assume_rates(second, noise=3, rises=transfer, falls=Rate(30, only_if=drain), never_below_type=True)

tanks.invariant("neither overflows", (first < 1000) & (second < 1000))
tanks.invariant("the pump never runs dry", (speed > 0).implies(first > 100))
tanks.invariant("the basin can hold both", first + second < 1500)

Mains = tanks.command("Mains", on, effect=mains.becomes(on))
Well = tanks.command("Well", on, effect=well.becomes(on))
Drain = tanks.command("Drain", on, effect=drain.becomes(on))
Pump = tanks.command("Pump", wanted, effect=speed.becomes(wanted))

has_room = first + second < 1400
may_fill, may_pump = has_room & (first < 950), has_room & (first > 150) & (second < 950)
for feed in (Mains, Well):
    tanks.allow(feed, {"there must be room for more": on.implies(may_fill)})
tanks.allow(Pump, {"the first tank must have water, and the second room": (wanted > 0).implies(may_pump)})
tanks.allow(Drain)

tanks.reflex("close the feeds", (mains | well) & ~may_fill, Mains(False), Well(False))
tanks.reflex("stop the pump", (speed > 0) & ~may_pump, Pump(0))
tanks.safe_action(Mains(False), Well(False), Pump(0))

tanks.reachable("the second tank can be filled", second >= 500)

protocol = tanks.build()
