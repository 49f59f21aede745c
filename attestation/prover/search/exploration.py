"""Visits reachable states on the monitor: breadth-first, and on seeded random walks that go deep."""

import itertools
import random
from collections import deque
from collections.abc import Iterator

from attestation.language.syntax import LATCH, TIME
from attestation.monitor import Event, State
from attestation.prover.search.habits import LONG_MS, Habit, Habits
from attestation.prover.search.runs import Runs, Spot

MAX_REPEATS = 20_000
# These bound the memory.
MAX_STATES = 300_000
MAX_SCALARS_VISITED = 8_000_000
# The fewest events that a walk may try, and how many in a row may lead nowhere.
_WALK, _PATIENCE = 64, 12


class Exploration:
    def __init__(self, runs: Runs) -> None:
        self._runs, self._protocol, self._dice = runs, runs.protocol, random.Random(0)
        self._habits = Habits(runs, self._dice)
        self._most_states = min(MAX_STATES, MAX_SCALARS_VISITED // max(len(runs.space.cells), 1))
        start = runs.begin()
        self._seen, self._frontier, self._next_level = {start.state}, deque([start]), deque[Spot]()
        # Breadth-first search has tried every run of this many events, where a planned turn counts as one.
        self._depth = 0

    @property
    def is_exhausted(self) -> bool:
        """Whether every reachable state is known."""
        return self._habits.is_complete and not self._frontier

    @property
    def finds_shortest(self) -> bool:
        """With a clock it does not, since it tries only some of the waits."""
        return self._habits.is_complete and not self._protocol.clock

    @property
    def turns_searched(self) -> int:
        """It has tried every run of this many turns. In a shield, a turn can be any number of events."""
        return self._depth if self._habits.is_complete and not self._protocol.is_shield else 0

    def breadth_first(self, events: int) -> None:
        """Goes on for about so many events."""
        while self._frontier and events > 0 and self._has_room():
            for found in self._successors(self._frontier.popleft()):
                events -= 1
                if found and found.state not in self._seen:
                    self._seen.add(found.state)
                    self._next_level.append(found)
            if not self._frontier:
                self._frontier, self._next_level = self._next_level, deque()
                self._depth += 1

    def around(self, spot: Spot, events: int) -> None:
        """Visits the new states near this one."""
        known = len(self._runs.states)
        spots = itertools.chain([spot], (self._spot(at) for at in itertools.count(known)))
        for at, here in enumerate(spots):
            events -= sum(1 for _ in self._successors(here))
            if events <= 0 or known + at >= len(self._runs.states) or not self._has_room():
                return

    def commands_from(self, state: State) -> Iterator[Event]:
        """Those of the sample that are accepted."""
        events = (habit(state) for group in self._habits.requests for habit in group)
        return (event for event in events if self._runs.monitor.step(state, event).accepted)

    def repeat(self, event: Event) -> None:
        """From the start, for as long as it changes the state. So a rack fills, or a count overflows."""
        spot: Spot | None = self._spot(0)
        for _ in range(MAX_REPEATS):
            if not (spot and self._has_room()):
                return
            before, spot = spot.state, self._runs.follow(spot, event)
            if spot and spot.state == before:
                return

    def wander(self, events: int) -> None:
        """Each walk keeps to a few habits, since it takes persistence to get far."""
        dice, requests, happenings = self._dice, self._habits.requests, self._habits.happenings
        while events > 0 and not self.is_exhausted and self._has_room():
            start = dice.choice([0, -1, dice.randrange(len(self._runs.states))])
            asked = dice.sample(requests, dice.randint(0, min(len(requests), 2)))
            habits = [dice.choice(group) for group in asked + happenings or requests]
            events -= self._walk(self._spot(start), habits, round(_WALK * dice.paretovariate(2)))

    def _walk(self, spot: Spot, habits: list[Habit], length: int) -> int:
        """Gives the number of events that it tried."""
        dice, runs, recent, idle = self._dice, self._runs, {spot.state}, 0
        for tried in range(1, length):
            moves = list(self._habits.moves(spot.state))
            in_turn = moves and (not self._habits.happenings or dice.random() < 0.7)
            found = runs.follow(spot, dice.choice(moves) if in_turn else dice.choice(habits)(spot.state))
            if found and found.state.latched and not spot.state.latched:
                # Little can happen after the latch, so the walk only looks in.
                runs.follow(found, Event(TIME, (LONG_MS,)))
            elif found and (found.state not in recent or spot.state.turn):
                spot, idle = found, 0 if found.state not in recent else idle
                recent.add(found.state)
            if (idle := idle + 1) > _PATIENCE:
                return tried
        return length

    def _has_room(self) -> bool:
        return bool(self._runs.open) and len(self._runs.states) < self._most_states

    def _spot(self, index: int) -> Spot:
        state = self._runs.states[index]
        return Spot(state, self._runs.ways[state])

    def _successors(self, spot: Spot) -> Iterator[Spot | None]:
        state, habits = spot.state, self._habits
        groups = habits.happenings if state.turn or state.latched else habits.requests + habits.happenings
        events = [*habits.moves(state), *(habit(state) for group in groups for habit in group)]
        if self._protocol.is_reactive:
            events = [*dict.fromkeys(events), Event(LATCH)]
        return (self._runs.follow(spot, event) for event in events)
