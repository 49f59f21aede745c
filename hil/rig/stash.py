"""What the fixtures leave in pytest's stashes for the collector."""

from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from hil.rig.visit import Visit

VISIT: pytest.StashKey["Visit"] = pytest.StashKey()
# Why the rig could not be opened.
TROUBLE = pytest.StashKey[str]()
WARNINGS = pytest.StashKey[list[str]]()
