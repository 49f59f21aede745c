"""examples/hbw.toml is the reference of the configuration, so it must be whole and true."""

import re
import tomllib
from pathlib import Path

import pytest

from warehouse.config import Config, load_config

EXAMPLE = Path(__file__).parents[2] / "examples" / "hbw.toml"


def test_the_example_changes_nothing():
    assert load_config(EXAMPLE).model_dump() == Config().model_dump()


def test_it_shows_each_default():
    shown = tomllib.loads(re.sub(r"(?m)^#(?=\w)", "", EXAMPLE.read_text()))
    assert shown == Config().model_dump(mode="json", exclude_none=True)


def test_it_shows_every_other_key_with_a_valid_value():
    text = re.sub(r"(?m)^#(?=\w)|^# e\.g\. ", "", EXAMPLE.read_text()).replace("tls = false", "tls = true")
    config = Config.model_validate(tomllib.loads(text))
    assert config.model_dump() == config.model_dump(exclude_unset=True)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_a_windows_editor_reads_the_same(tmp_path, encoding):
    path = tmp_path / "hbw.toml"
    path.write_bytes('[sim]\r\nspeed = 2\r\n[endpoints]\r\ncerts = "certs"\r\n'.encode(encoding))
    config = load_config(path)
    assert (config.sim.speed, config.endpoints.certs) == (2, tmp_path / "certs")
