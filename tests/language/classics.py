"""Well-known protocols whose invariants are not inductive, written without hints."""

from attestation.language import Array, Bool, Builder, Enum, If, Int, Parameter, choose


def _guarded(builder, actions):
    """Gives each (name, parameters, guard, effect) an input that runs it if its guard holds."""
    Yes, No = builder.reply("Yes"), builder.reply("No")
    for name, parameters, guard, effect in actions:
        command = builder.command(name, *parameters, effect=effect)
        request = builder.input(f"Try{name}", *parameters, replies=[Yes, No])
        builder.turn(request, If(guard, [Yes, command(*parameters)], No))
    return builder.build()


def peterson(polite=True):
    """Peterson's lock. It fails if a process that is not `polite` gives way to itself."""
    p = Builder("Peterson")
    at = p.variable("at", Array(Enum("Line", ["outside", "raised", "spinning", "critical"]), 2), "outside")
    flag = p.variable("flag", Array(Bool(), 2), False)
    first = p.variable("first", Int(0, 1), 0)
    who = Parameter("who", Int(0, 1))
    p.invariant("mutual exclusion", ~at.all("critical"))
    other = 1 - who

    def move(name, source, target, *effects, guard=True):
        return name, [who], (at[who] == source) & guard, [at[who].becomes(target), *effects]

    return _guarded(
        p,
        [
            move("Raise", "outside", "raised", flag[who].becomes(True)),
            move("GiveWay", "raised", "spinning", first.becomes(other if polite else who)),
            move("Enter", "spinning", "critical", guard=~flag[other] | (first == who)),
            move("Exit", "critical", "outside", flag[who].becomes(False)),
        ],
    )


def two_phase_commit(managers):
    """After Gray and Lamport's TwoPhase in tlaplus/Examples. With six managers it has 50,816 states."""
    p = Builder("TwoPhase")
    Stage = Enum("Stage", ["working", "prepared", "committed", "aborted"])
    stage = p.variable("stage", Array(Stage, managers), "working")
    decision = p.variable("decision", Enum("Decision", ["undecided", "committed", "aborted"]), "undecided")
    said, heard = (p.variable(name, Array(Bool(), managers), False) for name in ("said", "heard"))
    commit_sent, abort_sent = (p.variable(name, Bool(), False) for name in ("commit_sent", "abort_sent"))
    who = Parameter("who", Int(0, managers - 1))
    p.invariant("consistent", ~(stage.any("committed") & stage.any("aborted")))
    undecided, working = decision == "undecided", stage[who] == "working"
    return _guarded(
        p,
        [
            ("Prepare", [who], working, [stage[who].becomes("prepared"), said[who].becomes(True)]),
            ("GiveUp", [who], working, stage[who].becomes("aborted")),
            ("Hear", [who], undecided & said[who], heard[who].becomes(True)),
            (
                "Commit",
                [],
                undecided & heard.all(True),
                [decision.becomes("committed"), commit_sent.becomes(True)],
            ),
            ("Abort", [], undecided, [decision.becomes("aborted"), abort_sent.becomes(True)]),
            ("ObeyCommit", [who], commit_sent, stage[who].becomes("committed")),
            ("ObeyAbort", [who], abort_sent, stage[who].becomes("aborted")),
        ],
    )


def jugs(small=3, big=5, wanted=4):
    """The Die Hard puzzle: a counterexample is a way to measure out the `wanted` gallons."""
    p = Builder("Jugs")
    a, b = p.variable("small", Int(0, small), 0), p.variable("big", Int(0, big), 0)
    p.invariant("not solved", b != wanted)

    def pour(source, target, size):
        amount = choose(source < size - target, source, size - target)
        return [source.becomes(source - amount), target.becomes(target + amount)]

    return _guarded(
        p,
        [
            ("FillSmall", [], a < small, a.becomes(small)),
            ("FillBig", [], b < big, b.becomes(big)),
            ("EmptySmall", [], a > 0, a.becomes(0)),
            ("EmptyBig", [], b > 0, b.becomes(0)),
            ("SmallToBig", [], a > 0, pour(a, b, big)),
            ("BigToSmall", [], b > 0, pour(b, a, small)),
        ],
    )
