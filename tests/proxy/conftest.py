import contextlib

import pytest

from tests.proxy.bench import Bench


@pytest.fixture
def cold():
    """A bench whose attestor has not started yet."""
    with contextlib.closing(Bench()) as bench:
        yield bench


@pytest.fixture
def bench(cold):
    return cold.start()
