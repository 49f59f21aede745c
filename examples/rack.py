"""The warehouse's protocol for a rack of any size: `BAYS=250 hbw prove examples/rack.py`."""

import os

from warehouse.protocol import rack

protocol = rack(int(os.environ.get("BAYS", "1000")))
