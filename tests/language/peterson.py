"""Peterson's lock as a script. Its invariant is not inductive, and it has no hints."""

from attestation.language import Array, Bool, Builder, Enum, If, Int, Parameter


def peterson(polite=True):
    """It fails if a process that is not `polite` gives way to itself."""
    p = Builder("Peterson")
    at = p.variable("at", Array(Enum("Line", ["outside", "raised", "spinning", "critical"]), 2), "outside")
    flag = p.variable("flag", Array(Bool(), 2), False)
    first = p.variable("first", Int(0, 1), 0)
    who = Parameter("who", Int(0, 1))
    p.invariant("mutual exclusion", ~at.all("critical"))
    other, Done, NotNow = 1 - who, p.reply("Done"), p.reply("NotNow")

    def move(name, source, target, *effects, guard=True):
        command = p.command(name, who, effect=[at[who].becomes(target), *effects])
        request = p.input(f"Try{name}", who, replies=[Done, NotNow])
        p.turn(request, If((at[who] == source) & guard, [Done, command(who)], NotNow))

    move("Raise", "outside", "raised", flag[who].becomes(True))
    move("GiveWay", "raised", "spinning", first.becomes(other if polite else who))
    move("Enter", "spinning", "critical", guard=~flag[other] | (first == who))
    move("Exit", "critical", "outside", flag[who].becomes(False))
    return p.build()
