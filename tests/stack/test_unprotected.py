"""Without protection the attacks do their damage. That shows that the plant can fail."""

import pytest

from tests.support.stack import QUICK, Stack, restock
from tests.support.tools import hbw
from warehouse.attacks import ATTACKS, take_over


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    with Stack(tmp_path_factory.mktemp("unprotected"), "--unprotected", config=QUICK) as running:
        yield running


def attacked(stack, name):
    attack = ATTACKS[name]
    stack.run(lambda warehouse: restock(warehouse, attack.bays))
    stack.run(lambda _: take_over(stack.site.dialler("controller"), attack))
    stack.job(*attack.request)
    return stack.status()


def test_it_says_what_it_removed(stack):
    assert "UNPROTECTED: the attestor checks no reply" in stack.log
    assert "Protection OFF" in stack.hbw("status").stdout


def test_a_wrong_color_makes_the_stock_differ_silently(stack):
    status = attacked(stack, "wrong-color")
    assert (status.bays[2], status.plant.bays[2], status.failsafe) == ("blue", "red", None)


def test_a_store_into_a_full_rack_collides(stack):
    before = stack.status().plant.collisions
    assert attacked(stack, "store-when-full").plant.collisions == before + 1


def test_it_does_not_exist_for_a_real_machine(tmp_path):
    (tmp_path / "hbw.toml").write_text('[driver]\ntxt = "127.0.0.1:9"\n')
    result = hbw("up", "--unprotected", "--config", tmp_path / "hbw.toml", "--state-dir", tmp_path / "state")
    assert result.returncode == 2
    assert "only for the simulator" in result.stderr
    assert not (tmp_path / "state").exists()
