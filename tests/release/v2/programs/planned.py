"""A warehouse whose controller plans: it picks the bays, and a container may wait at the conveyor."""

from attestation.language import (
    Array,
    Bool,
    Builder,
    Expression,
    If,
    Int,
    Parameter,
    Pick,
    all_of,
    any_of,
    choose,
    old,
)
from warehouse.protocol import Color, Content

hbw = Builder("Planned")
bays = hbw.variable("bays", Array(Content, 9), initial="empty")  # What each bay's container holds.
out = hbw.variable("out", Array(Bool(), 9), initial=False)  # Whether that container is at the conveyor.
out_of_use = hbw.variable("out_of_use", Array(Bool(), 9), initial=False)
moves = hbw.memory("moves", Int(0, 4), initial=0)  # Its range bounds the commands of a turn.
spare = hbw.memory("spare", Int(0, 2), initial=0)  # Idle moves left. There are none before a first request.
bay, color = Parameter("bay", Int(0, 8)), Parameter("color", Color)


def holds(bay: Expression | int, content: Expression | str) -> Expression:
    return (bays[bay] == content) & ~out_of_use[bay]


waiting, home = hbw.proposition("a container waits", out.any(True)), out.find(True)
room = hbw.proposition("room", any_of(holds(n, "empty") for n in range(9)))
in_stock = hbw.proposition("in stock", any_of(holds(n, color) for n in range(9)))
empty_waits = hbw.proposition("an empty one waits", any_of(out[n] & holds(n, "empty") for n in range(9)))
color_waits = hbw.proposition("the color waits", any_of(out[n] & holds(n, color) for n in range(9)))

hbw.invariant("one container out at most", out.count(True) <= 1)
hbw.invariant("a bay out of use keeps its container", ~any_of(out[n] & out_of_use[n] for n in range(9)))

anew = [moves.becomes(0), spare.becomes(2)]
NotFull = hbw.reply("NotFull", requires=room, effect=anew)
IsFull = hbw.reply("IsFull", requires=~room, effect=anew)
HasColor = hbw.reply("HasColor", requires=in_stock, effect=anew)
DoesNotHaveColor = hbw.reply("DoesNotHaveColor", requires=~in_stock, effect=anew, aliases=["NoColor"])
StoreRequest = hbw.input("StoreRequest", color, replies=[NotFull, IsFull])
RetrieveRequest = hbw.input("RetrieveRequest", color, replies=[HasColor, DoesNotHaveColor])

# A container goes only to a free place: the conveyor while none waits there, or the bay that it left.
counted, spent = moves.becomes(moves + 1), spare.becomes(spare - 1)
Fetch = hbw.command("Fetch", bay, requires=~waiting, effect=[out[bay].becomes(True), counted])
Load = hbw.command("Load", color, requires=empty_waits, effect=[bays[home].becomes(color), counted])
Unload = hbw.command("Unload", color, requires=color_waits, effect=[bays[home].becomes("empty"), counted])
PutBack = hbw.command("PutBack", requires=waiting, effect=[out[home].becomes(False), counted])
FetchAhead = hbw.command("FetchAhead", bay, requires=~waiting, effect=[out[bay].becomes(True), spent])
PutAway = hbw.command("PutAway", requires=waiting, effect=[out[home].becomes(False), spent])

fetch_empty = Pick(bay, {"the bay must be in use and empty": holds(bay, "empty")}, Fetch(bay))
fetch_color = Pick(bay, {"the bay must be in use and hold the color": holds(bay, color)}, Fetch(bay))
store = [NotFull, If(~empty_waits, [If(waiting, PutBack), fetch_empty]), Load(color), PutBack]
retrieve = [HasColor, If(~color_waits, [If(waiting, PutBack), fetch_color]), Unload(color)]
hbw.turn(StoreRequest, If(room, store, IsFull))
hbw.turn(RetrieveRequest, If(in_stock, retrieve, DoesNotHaveColor))

rested = {"at most two moves are allowed between requests": spare > 0}
vacant = {"the conveyor must be free": ~waiting, "the bay must be in use and empty": holds(bay, "empty")}
hbw.allow(FetchAhead, rested | vacant)
hbw.allow(PutAway, rested | {"a container must wait at the conveyor": waiting})

for request, possible, step in (StoreRequest, room, +1), (RetrieveRequest, in_stock, -1):
    change = {c: choose((color == c) & old(possible), step, 0) for c in Color.values}
    tracked = all_of(bays.count(c) == old(bays.count(c)) + change[c] for c in Color.values)
    hbw.guarantee(request, "accurate tracking", tracked)

protocol = hbw.build()
