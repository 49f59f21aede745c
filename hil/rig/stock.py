"""Ways to work a rack that leave it as it was found.

Under the paper's protocol a store fills the first empty bay, and a retrieve empties the first of its color.
So a store followed by its retrieve does not always undo itself. Under `planned` the planner picks the bays,
but a store always takes the container that a retrieve has just left at the conveyor.
"""

from collections import Counter, deque
from collections.abc import Sequence
from itertools import zip_longest

from warehouse.vocabulary import COLORS, Color, Content, Operation

Stock = tuple[Content, ...]
Step = tuple[Operation, Color]
_STEPS: tuple[Step, ...] = (*(("retrieve", c) for c in COLORS), *(("store", c) for c in COLORS))


def after(stock: Stock, step: Step) -> Stock | None:
    """None if the request is answered with no."""
    operation, color = step
    old: Content = "empty" if operation == "store" else color
    if old not in stock:
        return None
    index = stock.index(old)
    return (*stock[:index], color if operation == "store" else "empty", *stock[index + 1 :])


def round_trip(stock: Stock, color: Color) -> Sequence[Step] | None:
    """A store and a retrieve on one bay, in the order that does that. None for a full rack without it."""
    store: Step = ("store", color)
    retrieve: Step = ("retrieve", color)
    for first, second in ((retrieve, store), (store, retrieve)):
        if (between := after(stock, first)) and after(between, second) == stock:
            return first, second
    return None


def planned_round_trip(stock: Stock, color: Color) -> Sequence[Step] | None:
    if color in stock:
        return ("retrieve", color), ("store", color)
    return (("store", color), ("retrieve", color)) if "empty" in stock else None


def planned_way_back(stock: Stock, goal: Stock) -> Sequence[Step]:
    """To as many of each color as `goal` has, in whichever bays."""
    have, want = Counter(stock), Counter(goal)
    surplus: list[Step] = [("retrieve", color) for color in COLORS for _ in range(have[color] - want[color])]
    lacking: list[Step] = [("store", color) for color in COLORS for _ in range(want[color] - have[color])]
    return [step for pair in zip_longest(surplus, lacking) for step in pair if step]


def way_back(stock: Stock, goal: Stock) -> Sequence[Step]:
    """The fewest jobs. There is always a way between two racks of which every bay is known."""
    came_from: dict[Stock, tuple[Stock, Step] | None] = {stock: None}
    frontier = deque([stock])
    while goal not in came_from:
        here = frontier.popleft()
        for step in _STEPS:
            if (there := after(here, step)) and there not in came_from:
                came_from[there] = here, step
                frontier.append(there)
    steps: deque[Step] = deque()
    while link := came_from[goal]:
        goal, step = link
        steps.appendleft(step)
    return steps
