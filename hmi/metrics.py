"""The snapshot as Prometheus metrics. What cannot be read now is left out, not repeated."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import get_args

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric, SummaryMetricFamily
from prometheus_client.registry import Collector

from hmi.alarms import PRIORITIES
from hmi.console import Factory, Snapshot
from warehouse.vocabulary import Content


@dataclass
class Metrics(Collector):
    snapshot: Snapshot
    page_count: int

    def collect(self) -> Iterator[Metric]:
        snapshot = self.snapshot
        parts = {"attestor": snapshot.attestor is not None, "driver": snapshot.driver is not None}
        if snapshot.guarded:
            parts = {"guard": False}
        if attestor := snapshot.attestor:
            parts["controller"] = attestor.controller_connected
            yield CounterMetricFamily("hbw_turns", "Turns in the journal's lifetime", attestor.turn_count)
            yield CounterMetricFamily(
                "hbw_violations", "Violations of the protocol", attestor.violation_count
            )
            yield GaugeMetricFamily("hbw_queue_length", "Requests that wait", len(attestor.queue))
            yield GaugeMetricFamily("hbw_failsafe_latched", "1 while latched", bool(snapshot.failsafe))
            yield GaugeMetricFamily("hbw_unprotected", "1 while protection is off", snapshot.unprotected)
            if snapshot.guarded:
                parts = {
                    "guard": True,
                    "program": attestor.controller_connected,
                    "machine": attestor.driver_connected,
                }
                yield CounterMetricFamily(
                    "hbw_withheld", "Outputs that the guard withheld", attestor.withheld_count
                )
            if anchor := attestor.anchor:
                meaning = "The journal's last entry on disk. Keep the label for `hbw audit --expect`"
                yield _gauge("hbw_journal_anchor", meaning, "anchor", {anchor: int(anchor.partition(":")[0])})
        if driver := snapshot.driver:
            parts["machine"] = driver.connected
            counts = {content: driver.bays.count(content) for content in get_args(Content)}
            yield _gauge("hbw_bays", "Bays by their recorded content", "content", counts)
        if plant := snapshot.plant:
            yield CounterMetricFamily("hbw_sim_collisions", "Collisions in the simulator", plant.collisions)
            yield CounterMetricFamily("hbw_sim_drops", "Drops in the simulator", plant.drops)
        if factory := snapshot.factory:
            parts["broker"] = not factory.problem
            yield from _of_factory(factory)
        yield _gauge("hbw_up", "1 while a part answers", "part", dict(parts))
        yield GaugeMetricFamily("hbw_ready", "1 while a request would be served", snapshot.is_ready)
        unseen = [alarm.priority for alarm in snapshot.alarms if alarm.acknowledged is None]
        by_priority: dict[str, int] = {priority: unseen.count(priority) for priority in PRIORITIES}
        yield _gauge(
            "hbw_alarms_unacknowledged", "Alarms that nobody has acknowledged", "priority", by_priority
        )
        yield GaugeMetricFamily("hbw_open_pages", "Pages that follow the live status", self.page_count)
        yield from self._jobs()

    def _jobs(self) -> Iterator[Metric]:
        jobs = CounterMetricFamily("hbw_jobs", "Jobs since the HMI started", labels=["operation", "outcome"])
        seconds = SummaryMetricFamily("hbw_job_seconds", "Cycle time of done jobs", labels=["operation"])
        for operation, cycles in self.snapshot.cycles.items():
            jobs.add_metric([operation, "done"], cycles.done)
            jobs.add_metric([operation, "failed"], cycles.failed)
            seconds.add_metric([operation], cycles.done, cycles.total_seconds)
        yield from (jobs, seconds)


def _of_factory(factory: Factory) -> Iterator[Metric]:
    dropped = CounterMetricFamily("hbw_factory_dropped", "MQTT messages that were dropped", labels=["reason"])
    for reason, count in factory.dropped.items():
        dropped.add_metric([reason], count)
    yield dropped
    if (ahead := factory.clock_error_seconds) is not None:
        yield GaugeMetricFamily("hbw_factory_clock_error_seconds", "How far the gripper is ahead", ahead)


def _gauge(name: str, meaning: str, label: str, values: dict[str, int]) -> Metric:
    family = GaugeMetricFamily(name, meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family
