"""The benchmark's report. Its figures are not judged here: they depend on the machine."""

import json
from xml.etree import ElementTree

import pytest

from tests.support.tools import hbw


@pytest.mark.campaign
def test_it_reports_each_configuration(tmp_path):
    result = hbw("bench", "--seconds", "0.3", "--json", "--plot", "cdf.svg", cwd=tmp_path)
    report = json.loads(result.stdout)
    direct, attested, durable, grouped = report["configurations"].values()
    assert report["latency_ratio"] == round(attested["p50_ms"] / direct["p50_ms"], 3)
    assert report["latency_ratio_durable"] == round(durable["p50_ms"] / direct["p50_ms"], 3)
    assert report["latency_ratio_grouped"] == round(grouped["p50_ms"] / direct["p50_ms"], 3)
    assert attested["messages"] / attested["requests"] > direct["messages"] / direct["requests"] >= 2
    assert "attestor_mb" in attested
    assert len(ElementTree.parse(tmp_path / "cdf.svg").findall("{*}polyline")) == 4
    assert [path.name for path in tmp_path.iterdir()] == ["cdf.svg"]
