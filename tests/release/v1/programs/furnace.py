"""A blast furnace that must be shut down in a set order. The figures are made up.

The fuel goes off first, the blast is cooled and stopped, the gas line is purged, and only then is the
furnace cut off from the gas main. Any other order leaves gas and air where they can meet.
"""

from attestation.language import Bool, Builder, Enum, If, Int, Parameter, choose

Celsius = Int(20, 1300)
Valve = Enum("Valve", ["open", "closed"])
IGNITION = 900  # Below this, injected fuel does not burn.
COOL = 700  # The hottest at which the blast may stop.
MAX_STEP = 200  # A larger change at once cracks the lining.

furnace = Builder("Furnace")
temperature = furnace.variable("temperature", Celsius, initial=1100)
fuel = furnace.variable("fuel", Bool(), initial=True)
blast = furnace.variable("blast", Bool(), initial=True)
purged = furnace.variable("purged", Bool(), initial=False)
gas_main = furnace.variable("gas_main", Valve, initial="open")
degrees = Parameter("degrees", Celsius)

furnace.invariant("fuel burns", fuel.implies(blast & (temperature >= IGNITION)))
furnace.invariant("gas has a way out", (gas_main == "closed").implies(purged & ~blast))

gentle = (degrees - temperature <= MAX_STEP) & (temperature - degrees <= MAX_STEP)
allowed = furnace.proposition("allowed", blast & gentle & (~fuel | (degrees >= IGNITION)))
down = furnace.proposition("down", gas_main == "closed")

Accepted = furnace.reply("Accepted")
Declined = furnace.reply("Declined")
TemperatureRequest = furnace.input("TemperatureRequest", degrees, replies=[Accepted, Declined])
ShutdownRequest = furnace.input("ShutdownRequest", replies=[Accepted, Declined])

SetTemperature = furnace.command(
    "SetTemperature", degrees, requires=gentle, effect=temperature.becomes(degrees)
)
StopFuel = furnace.command("StopFuel", requires=fuel, effect=fuel.becomes(False))
StopBlast = furnace.command("StopBlast", requires=~fuel & (temperature <= COOL), effect=blast.becomes(False))
Purge = furnace.command("Purge", requires=~blast & ~down, effect=purged.becomes(True))
CloseGasMain = furnace.command("CloseGasMain", requires=purged, effect=gas_main.becomes("closed"))

# A turn has no loops, so the three steps that the hottest furnace needs are written out.
cooler = choose(temperature - MAX_STEP > COOL, temperature - MAX_STEP, COOL)
cool_down = [If(temperature > COOL, SetTemperature(cooler))] * 3
shut_down = [If(fuel, StopFuel), cool_down, StopBlast, Purge, CloseGasMain]

furnace.turn(TemperatureRequest, If(allowed, [Accepted, SetTemperature(degrees)], Declined))
furnace.turn(ShutdownRequest, If(down, Declined, [Accepted, shut_down]))
furnace.guarantee(ShutdownRequest, "ends cut off", down & ~fuel & ~blast)

protocol = furnace.build()
