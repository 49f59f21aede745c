"""Two-phase commit, as in TwoPhase of tlaplus/Examples: `MANAGERS=6 hbw prove examples/two_phase.py`.

The invariant is true but not inductive, so the prover has to infer what it rests on.
"""

import os

from attestation.language import Array, Bool, Builder, Enum, Int, Parameter, Protocol


def two_phase_commit(managers: int) -> Protocol:
    p = Builder("TwoPhase")
    Stage = Enum("Stage", ["working", "prepared", "committed", "aborted"])
    stage = p.variable("stage", Array(Stage, managers), "working")
    decision = p.variable("decision", Enum("Decision", ["undecided", "committed", "aborted"]), "undecided")
    # Which managers have said that they are prepared, and from which the coordinator has heard it.
    said, heard = (p.variable(name, Array(Bool(), managers), False) for name in ("said", "heard"))
    commit_sent, abort_sent = (p.variable(name, Bool(), False) for name in ("commit_sent", "abort_sent"))
    who = Parameter("who", Int(0, managers - 1))
    p.invariant("consistent", ~(stage.any("committed") & stage.any("aborted")))

    undecided, working = decision == "undecided", stage[who] == "working"
    p.allow(
        p.command("Prepare", who, effect=[stage[who].becomes("prepared"), said[who].becomes(True)]), working
    )
    p.allow(p.command("GiveUp", who, effect=stage[who].becomes("aborted")), working)
    p.allow(p.command("Hear", who, effect=heard[who].becomes(True)), undecided & said[who])
    Commit = p.command("Commit", effect=[decision.becomes("committed"), commit_sent.becomes(True)])
    p.allow(Commit, undecided & heard.all(True))
    p.allow(p.command("Abort", effect=[decision.becomes("aborted"), abort_sent.becomes(True)]), undecided)
    p.allow(p.command("ObeyCommit", who, effect=stage[who].becomes("committed")), commit_sent)
    p.allow(p.command("ObeyAbort", who, effect=stage[who].becomes("aborted")), abort_sent)
    return p.build()


protocol = two_phase_commit(int(os.environ.get("MANAGERS", "3")))
