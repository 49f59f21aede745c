"""Looks for a shorter run to each disproved obligation. That adds nothing to the verdict."""

import time
from dataclasses import replace

from attestation.prover.induction.solver import Solver
from attestation.prover.proof import Outcome, Proof
from attestation.prover.search.counterexample import failing_part, from_the_start
from attestation.prover.search.exploration import Exploration
from attestation.prover.search.inference import EFFORT
from attestation.prover.search.runs import Runs, goal
from attestation.prover.search.unrolling import Unrolling

# For breadth-first search. It takes a few seconds.
MAX_TURNS = 400_000


def with_shortest_traces(proof: Proof, seconds: float) -> Proof:
    """`seconds` limits the bounded model checking, for all failures together."""
    wanted = [
        goal(one.subject, one.check)
        for one in proof.failures
        if one.status == "disproved" and one.counterexample and not one.counterexample.is_shortest
    ]
    if not wanted:
        return proof
    protocol, solver = replace(proof.protocol, inferred=()), Solver(seconds)
    runs = Runs(protocol, wanted)
    exploration, unrolling = Exploration(runs), Unrolling(runs, solver)
    if exploration.finds_shortest:
        exploration.breadth_first(MAX_TURNS)
        unrolling.depth = exploration.turns_searched
    # Picks that were only sampled come to light on the way.
    searched = None if exploration.finds_shortest or not runs.broken else 0
    deadline = time.process_time() + seconds
    while (left := deadline - time.process_time()) > 0:
        solver.timeout = left
        if not unrolling.deepen(2 * EFFORT):
            break

    def improved(outcome: Outcome) -> Outcome:
        name, example = goal(outcome.subject, outcome.check), outcome.counterexample
        if name in runs.broken:
            example = from_the_start(protocol, runs.broken[name], searched)
            outcome = replace(outcome, part=failing_part(protocol, outcome.check, example))
        elif example and name in runs.open:
            example = replace(example, turns_searched=max(example.turns_searched, unrolling.depth))
        return replace(outcome, counterexample=example)

    return replace(proof, outcomes=tuple(map(improved, proof.outcomes)))
