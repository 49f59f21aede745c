"""A planner to start from: it spreads the wear over all bays, and pays for that in time.

python -m hil.campaigns.cycle_time --planner examples/planner.py
hbw up --planner examples/planner.py
"""

from collections import Counter

from controller.planner import Planner, distance


class EvenWear(Planner):
    def __init__(self):
        super().__init__()
        self.visits = Counter()

    def bay_to_fill(self, rack, empty):
        bay = min(empty, key=lambda bay: (self.visits[bay], distance(bay)))
        self.visits[bay] += 1
        return bay


planner = EvenWear()
