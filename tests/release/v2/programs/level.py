"""A tank that no controller can overflow or pump dry.

Levels are in mm. The marks are those of the first tank in MiniCPS's swat-s1.
"""

from attestation.language import Bool, Builder, Int, Parameter, Rate

tank = Builder("Level", latency_ms=130)
valve = tank.variable("valve", Bool(), initial=False)
pump = tank.variable("pump", Bool(), initial=False)
level = tank.sensor("level", Int(0, 1600), initial=600, max_age_ms=1000)
on = Parameter("on", Bool())

inflow, outflow = Rate(50, only_if=valve, lag_ms=500), Rate(50, only_if=pump, lag_ms=500)
tank.assume_rates(level, noise=5, rises=inflow, falls=outflow)
tank.invariant("never runs dry", level > 250)
tank.invariant("never overflows", level < 1200)

SetValve = tank.command("SetValve", on, effect=valve.becomes(on))
SetPump = tank.command("SetPump", on, effect=pump.becomes(on))
tank.allow(SetValve, {"the valve may open only below 800 mm": on.implies(level < 800)}, always=True)
tank.allow(SetPump, {"the pump may start only above 500 mm": on.implies(level > 500)}, always=True)

tank.reflex("close the valve at 1,000 mm", valve & (level >= 1000), SetValve(False))
tank.reflex("stop the pump at 350 mm", pump & (level <= 350), SetPump(False))
tank.safe_action(SetValve(False), SetPump(False))

protocol = tank.build()
