"""A protocol whose turns have no command, one, or three, and whose invariant fails in mid-turn."""

import functools

from attestation.language import Bool, Builder, Enum, If, Int, Parameter
from attestation.monitor import Event, Monitor

DOUGHS = ["rye", "wheat"]
CAPACITY = 2


def build():
    oven = Builder("Oven")
    ajar = oven.variable("ajar", Bool(), initial=False)
    loaves = oven.variable("loaves", Int(0, CAPACITY), initial=0)
    dough = Parameter("dough", Enum("Dough", DOUGHS))
    oven.invariant("the door is shut", ~ajar)

    Yes, No = oven.reply("Yes"), oven.reply("No")
    Bake = oven.input("Bake", dough, replies=[Yes, No])
    Serve = oven.input("Serve", replies=[Yes, No])
    Grab = oven.input("Grab", replies=[Yes])

    Open = oven.command("Open", effect=ajar.becomes(True))
    Load = oven.command("Load", dough, effect=loaves.becomes(loaves + 1))
    Shut = oven.command("Shut", effect=ajar.becomes(False))
    Unload = oven.command("Unload", effect=loaves.becomes(loaves - 1))

    oven.turn(Bake, If(loaves == CAPACITY, No, [Yes, Open, Load(dough), Shut]))
    oven.turn(Serve, If(loaves == 0, No, [Yes, Unload]))
    # Not provable: it goes wrong on an empty oven, so there the monitor must refuse the input itself.
    oven.turn(Grab, Yes, Unload)
    return oven.build()


PROTOCOL = build()


@functools.cache
def monitor():
    return Monitor(PROTOCOL)


def event(text):
    name, *args = text.split()
    return Event(name, tuple(args))


def agenda(record, request):
    """The same rules in plain Python: what the controller must send, or None if the input is refused."""
    name, *dough = request.split()
    if name == "Bake":
        return ["Yes", "Open", f"Load {dough[0]}", "Shut"] if record["loaves"] < CAPACITY else ["No"]
    if record["loaves"]:
        return ["Yes", "Unload"]
    return ["No"] if name == "Serve" else None


def after(record, command):
    name = command.split()[0]
    return {
        "ajar": {"Open": True, "Shut": False}.get(name, record["ajar"]),
        "loaves": record["loaves"] + {"Load": 1, "Unload": -1}.get(name, 0),
    }
