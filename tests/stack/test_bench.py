"""The benchmark's report. Its figures are not judged here: they depend on the machine."""

import json
from pathlib import Path
from xml.etree import ElementTree

import psutil
import pytest

from hil.bench import guards
from hil.stack import is_alive
from tests.support.tools import eventually, hbw
from warehouse.launching import HBW


@pytest.mark.campaign
def test_it_reports_each_configuration(tmp_path):
    result = hbw("bench", "--seconds", "0.3", "--json", "--plot", "cdf.svg", cwd=tmp_path)
    report = json.loads(result.stdout)
    direct, attested, durable, grouped = report["configurations"].values()
    assert report["latency_ratio"] == round(attested["p50_ms"] / direct["p50_ms"], 3)
    assert report["latency_ratio_durable"] == round(durable["p50_ms"] / direct["p50_ms"], 3)
    assert report["latency_ratio_grouped"] == round(grouped["p50_ms"] / direct["p50_ms"], 3)
    assert attested["messages"] / attested["requests"] > direct["messages"] / direct["requests"] >= 2
    for routes in report["guards"].values():
        ratio = routes["guard"]["p50_ms"] / routes["direct"]["p50_ms"]
        assert routes["guard"]["ratio"] == pytest.approx(ratio, rel=0.01)
    assert "attestor_mb" in attested
    assert len(ElementTree.parse(tmp_path / "cdf.svg").findall("{*}polyline")) == 4
    assert [path.name for path in tmp_path.iterdir()] == ["cdf.svg"]


def test_a_route_is_compared_with_the_direct_one_of_its_kind():
    times = {"direct": [1, 2, 3], "guard": [3, 3, 9], "direct write": [4, 4], "guard write": [10, 10]}
    assert [route["ratio"] for route in guards.summary(times).values()] == [1, 1.5, 1, 2.5]


@pytest.mark.campaign
@pytest.mark.parametrize("part", ["attestor", "guards"])
def test_a_killed_benchmark_leaves_no_process_and_no_folder(tmp_path, part):
    bench = psutil.Popen([*HBW, "bench", "--only", part], cwd=tmp_path)
    children = eventually(lambda: len(found := bench.children(recursive=True)) > 3 and found, 90)
    folders = [Path(child.cmdline()[-1]) for child in children if "-I" in child.cmdline()]
    bench.kill()
    bench.wait()
    eventually(lambda: not any(map(is_alive, children)))
    assert (len(folders) > 0, [folder for folder in folders if folder.exists()]) == (True, [])
