import tempfile
from pathlib import Path

import pytest

from tests.examples.console import Console


@pytest.fixture
def console():
    # Not tmp_path, which can be too long for a socket's name.
    with tempfile.TemporaryDirectory() as folder, Console(Path(folder)) as console:
        yield console
