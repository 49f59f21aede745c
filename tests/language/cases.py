"""Shields that were once proved and are false, each with the figure that makes it true as a parameter."""

from attestation.language import Bool, Builder, Int, Parameter, Rate, choose

on = Parameter("on", Bool())


def kettle(mark=391):
    """The heater stays on for two latencies after the model has it off."""
    p = Builder("Kettle", latency_ms=800)
    heater = p.variable("heater", Bool(), initial=False)
    level = p.sensor("level", Int(0, 1000), initial=600, max_age_ms=1000)
    p.assume_rates(level, noise=1, rises=Rate(50), falls=Rate(50))
    p.invariant("covered while it heats", heater.implies(level > 300))
    Heat = p.command("Heat", on, effect=heater.becomes(on))
    p.allow(Heat, on.implies(level > mark))
    p.reflex("low water", heater & (level <= mark), Heat(False))
    p.safe_action(Heat(False))
    return p.build()


def series(each_alone=False):
    """Flipped in turn, both valves stay open although they are never commanded open together."""
    p = Builder("Series", latency_ms=130)
    a, b = p.variable("a", Bool(), initial=False), p.variable("b", Bool(), initial=False)
    level = p.sensor("level", Int(0, 1600), initial=600, max_age_ms=1000)
    p.assume_rates(level, noise=5, rises=Rate(50, only_if=a & b, lag_ms=500))
    p.invariant("never overflows", level < 1100)
    A, B = p.command("SetA", on, effect=a.becomes(on)), p.command("SetB", on, effect=b.becomes(on))
    p.allow(A, (on & (b | each_alone)).implies(level < 800))
    p.allow(B, (on & (a | each_alone)).implies(level < 800))
    p.reflex("full", (a | b if each_alone else a & b) & (level >= 1000), A(False), B(False))
    p.safe_action(A(False), B(False))
    return p.build()


def burner(reflex_ms=None, limit_ms=5000):
    """The timer stops at its limit, so it is never seen to pass it."""
    p = Builder("Burner", latency_ms=100)
    heater, hot = p.variable("heater", Bool(), initial=False), p.timer("hot", limit_ms)
    p.invariant("for 5 s at most", heater.implies(hot <= 5000))
    Heat = p.command("Heat", on, effect=[heater.becomes(on), hot.becomes(choose(heater, hot, 0))])
    p.allow(Heat)
    if reflex_ms:
        p.reflex("enough", heater & (hot >= reflex_ms), Heat(False))
    p.safe_action(Heat(False))
    return p.build()


def rim(**ends):
    """The rim is the top of the sensor's type, and nothing closes the valve."""
    p = Builder("Rim", latency_ms=130)
    valve = p.variable("valve", Bool(), initial=False)
    level = p.sensor("level", Int(0, 1000), initial=600, max_age_ms=1000)
    p.assume_rates(level, noise=5, rises=Rate(50, only_if=valve, lag_ms=500), **ends)
    p.invariant("neither dry nor over the rim", (level >= 250) & (level <= 1000))
    Valve = p.command("SetValve", on, effect=valve.becomes(on))
    p.allow(Valve)
    p.safe_action(Valve(False))
    return p.build()


def lamp_and_fan(fan_first=True):
    """Between the two commands of the safe action, the lamp shines without its fan."""
    p = Builder("Lamp")
    lamp, fan = p.variable("lamp", Bool(), initial=False), p.variable("fan", Bool(), initial=False)
    p.invariant("cooled while it shines", lamp.implies(fan))
    Lamp, Fan = p.command("Lamp", on, effect=lamp.becomes(on)), p.command("Fan", on, effect=fan.becomes(on))
    p.allow(Lamp, on.implies(fan))
    p.allow(Fan, on | ~lamp)
    p.safe_action(*[Fan(False), Lamp(False)][:: 1 if fan_first else -1])
    return p.build()


FALSE = {"kettle": kettle, "series": series, "burner": burner, "rim": rim, "lamp": lamp_and_fan}
