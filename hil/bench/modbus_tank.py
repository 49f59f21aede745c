"""What the Modbus guard enforces in the benchmark: the level example, with an alarm that a test can raise.

This tank fills a tenth as fast, so that a busy computer's pauses are within its latency.
"""

from attestation.language import Bool, Builder, Int, Parameter, Rate

MAP = """version = 1
poll_ms = 100
sensors = { level.input_register = 0, alarm.coil = 2 }
commands = { SetValve.coil = 0, SetPump.coil = 1 }
"""

tank = Builder("BenchTank", latency_ms=2000)
valve = tank.variable("valve", Bool(), initial=False)
pump = tank.variable("pump", Bool(), initial=False)
level = tank.sensor("level", Int(0, 1600), initial=600, max_age_ms=10_000)
alarm = tank.sensor("alarm", Bool(), initial=False, max_age_ms=10_000)
on = Parameter("on", Bool())

tank.assume_rates(level, noise=5, rises=Rate(5, only_if=valve), falls=Rate(5, only_if=pump))
tank.invariant("stays between its marks", (level > 250) & (level < 1200))

SetValve = tank.command("SetValve", on, effect=valve.becomes(on))
SetPump = tank.command("SetPump", on, effect=pump.becomes(on))
tank.allow(SetValve, {"too full, or the alarm is on": on.implies((level < 800) & ~alarm)})
tank.allow(SetPump, {"too empty": on.implies(level > 700)})
tank.reflex("close the valve", valve & ((level >= 1000) | alarm), SetValve(False))
tank.reflex("stop the pump", pump & (level <= 350), SetPump(False))
tank.safe_action(SetValve(False), SetPump(False))

protocol = tank.build()
