import shutil
from pathlib import Path

import pytest

V1 = Path(__file__).parent / "v1"
V2 = V1.with_name("v2")


@pytest.fixture
def released(tmp_path):
    """Copies a released state folder to where `Stack(tmp_path)` looks for it."""
    return lambda name: shutil.copytree(V1 / name, tmp_path / "state")
