"""A protocol with every kind of value that a map can bind. Its times are long enough for a loaded machine."""

from attestation.language import Bool, Builder, Enum, Int, Parameter

Mode = Enum("Mode", ["idle", "stir", "drain"])
mixer = Builder("Mixer", latency_ms=5000)
heater = mixer.variable("heater", Bool(), initial=False)
fan = mixer.variable("fan", Bool(), initial=False)
speed = mixer.variable("speed", Int(-1000, 1000), initial=0)
mode = mixer.variable("mode", Mode, initial="idle")
doses = mixer.memory("doses", Int(0, 2), initial=0)
heat = mixer.sensor("heat", Int(-50, 200), initial=20, max_age_ms=20_000)
lid_open = mixer.sensor("lid_open", Bool(), initial=False, max_age_ms=20_000)
on, rpm, wanted = Parameter("on", Bool()), Parameter("rpm", Int(-1000, 1000)), Parameter("wanted", Mode)
grams, tank = Parameter("grams", Int(0, 1_000_000)), Parameter("tank", Int(1, 3))

Heat = mixer.command("Heat", on, effect=heater.becomes(on))
Fan = mixer.command("Fan", on, effect=fan.becomes(on))
Turn = mixer.command("Turn", rpm, effect=speed.becomes(rpm))
Select = mixer.command("Select", wanted, effect=mode.becomes(wanted))
Dose = mixer.command("Dose", grams, tank, effect=doses.becomes(doses + 1))
Rinse = mixer.command("Rinse", effect=doses.becomes(0))
mixer.allow(Heat, {"it is too hot to heat": on.implies(heat < 80)})
mixer.allow(Fan, {"the fan needs a closed lid": on.implies(~lid_open)})
mixer.allow(Turn, {"too fast": abs(rpm) <= 500})
mixer.allow(Select, {"it is too hot to drain": (wanted == "drain").implies(heat < 40)})
mixer.allow(Dose, {"too much": grams <= 100_000, "rinse first": doses < 2})
mixer.allow(Rinse, {"the lid is open": ~lid_open})
mixer.reflex("too hot", heater & (heat >= 90), Heat(False))
mixer.safe_action(Heat(False), Turn(0))

protocol = mixer.build()
