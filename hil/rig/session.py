"""A target for the length of a test run: its lock, its stack and its operator."""

import contextlib
import gc
import os
import socket
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import tomli_w

from attestation.errors import BadInput, Unreachable
from attestation.locking import exclusively
from attestation.net import rpc
from attestation.net.address import TcpAddress, is_loopback, parse_host_and_port
from attestation.net.endpoint import why
from drivers.record import Record
from drivers.txt.connection import reset_on_close
from hil.rig.line import Line
from hil.rig.lock import locked
from hil.rig.operators import Operator, Person, Program, SimulatedHand
from hil.rig.tap import Tap
from hil.rig.target import Target
from hil.stack import RunningStack
from warehouse.client import Warehouse
from warehouse.machine_file import MODELS
from warehouse.sim_client import SimClient
from warehouse.sim_status import PlantStatus
from warehouse.site import Site
from warehouse.vocabulary import BAYS, workpiece_of


@dataclass
class Session:
    target: Target
    allow_motion: bool
    line: Line
    operator: Operator
    tap: Tap | None
    # The simulator that knows the truth, if the machine is one.
    plant_site: Site | None
    # A new record only assumes that the rack is empty.
    stock_is_told: bool
    # Why no further test may move this hardware.
    out_of_service: str = ""

    def plant(self) -> PlantStatus | None:
        site = self.plant_site
        return self.line.call(lambda _: _plant_status(site)) if site else None


@contextlib.contextmanager
def opened(
    target: Target, allow_motion: bool, folder: Path | None, warn: Callable[[str], None]
) -> Iterator[Session]:
    """Moves nothing. The stack's log and the recording go into `folder`, under names of their own."""
    with contextlib.ExitStack() as stack:
        if target.host:
            stack.enter_context(locked(target.host))
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="hbw-rig-")))
        site = Site(target.keys.state_dir or scratch / "state")
        stand_in = _stand_in(target)
        stock_is_told = _prepare_record(site, target, stand_in)
        if target.host:
            _knock(target.host)
        name = f"{time.strftime('%Y%m%d-%H%M%S')}-{os.getpid()}"
        recording = (folder or scratch) / f"{name}.jsonl.gz" if target.has_signals else None
        running = _stack(target, site, scratch / "hbw.toml", recording)
        running.log_file = (folder or scratch) / f"{name}.log"
        running.__enter__()
        line = Line(running.site, warn)
        stack.enter_context(line.catching_signals())
        stack.callback(_close, line, running)
        # Each call ends with a collection, which would otherwise walk through all of pytest.
        gc.freeze()
        stack.callback(gc.unfreeze)
        line.call(_until_connected)
        plant_site = stand_in if target.is_hardware else running.site
        tap = Tap(recording) if recording else None
        yield Session(
            target, allow_motion, line, _operator(target, plant_site), tap, plant_site, stock_is_told
        )


def _knock(address: TcpAddress) -> None:
    """A stack that waited in vain would latch, so a machine that was merely off would need a reset."""
    try:
        with socket.create_connection((address.host, address.port), rpc.CONNECT_SECONDS) as sock:
            reset_on_close(sock)
    except OSError as error:
        raise Unreachable(f"cannot reach {address}: {why(error)}; switch it on, or mend the target") from None


def _stack(target: Target, site: Site, config_file: Path, recording: Path | None) -> RunningStack:
    document = target.config.updated(driver={"record": recording}).model_dump(
        mode="json", exclude_unset=True, exclude_none=True
    )
    config_file.write_text(tomli_w.dumps(document))
    flags = ["--allow-unconfined"] if target.keys.allow_unconfined else []
    return RunningStack(site.state_dir, "--config", config_file, *flags)


def _close(line: Line, running: RunningStack) -> None:
    """The driver switches the outputs off as it goes, whatever came before."""
    with line.shielded():
        running.__exit__()


def _operator(target: Target, plant_site: Site | None) -> Operator:
    if command := target.keys.operator.command:
        return Program(command, target.folder)
    return SimulatedHand(plant_site) if plant_site else Person()


def _stand_in(target: Target) -> Site | None:
    """A simulated operator must never confirm a hand-over at a real belt."""
    if target.keys.operator.simulator is None or (wanted := target.host) is None:
        return None
    site = Site.open(target.keys.operator.simulator)

    async def addresses() -> dict[str, str]:
        with contextlib.closing(SimClient(site.dialler("sim"))) as sim:
            offered = await sim.addresses()
        return offered | await _guard_in_front(site, offered)

    try:
        offered = rpc.run(addresses()).get(
            {"txt": "txt", "terminals": "modbus"}.get(target.keys.kind, "broker")
        )
    except Unreachable as error:
        raise Unreachable(f"{error}\nStart `hbw sim --state-dir {site.state_dir}` first.") from None
    if not (offered and is_loopback(wanted.host) and parse_host_and_port(offered).port == wanted.port):
        raise BadInput(
            f"the simulator in {site.state_dir} is not the machine at {wanted}"
            + (f"; it listens on {offered}" if offered else "; it is of another kind")
        )
    return site


async def _guard_in_front(site: Site, offered: dict[str, str]) -> dict[str, str]:
    """A TXT guard that runs in the simulator's folder, and works its TXT, takes that TXT's place."""
    with contextlib.suppress(Unreachable), Warehouse(site) as warehouse:
        details = (await warehouse.attestor.status()).details
        if details.get("wire") == "txt" and details["device"] == offered.get("txt"):
            return {"txt": details["listen"]}
    return {}


def _prepare_record(site: Site, target: Target, stand_in: Site | None) -> bool:
    """Whether the record knows the stock. The vendor's program reports its own."""
    if target.is_hardware and target.has_signals and target.keys.state_dir and not site.state_dir.is_dir():
        raise BadInput(
            f"there is no state_dir {site.state_dir}; set it up with `hbw import` or `hbw reconcile`"
        )
    with exclusively(site.state_dir, "a stack"):
        if not (target.is_hardware and target.has_signals):
            return True
        with Record.open(site.folder("driver")) as record:
            if stand_in and target.keys.state_dir is None:
                plant = rpc.run(_plant_status(stand_in))
                model = MODELS["24v" if target.config.driver.is_24v else "default"]
                record.replace_calibration(model.moved(plant.positions))
                record.replace_stock(dict(zip(BAYS, map(workpiece_of, plant.bays), strict=True)))
            return record.state.stock_told


async def _plant_status(site: Site) -> PlantStatus:
    with contextlib.closing(SimClient(site.dialler("sim"))) as sim:
        return await sim.status()


async def _until_connected(warehouse: Warehouse) -> None:
    config = warehouse.site.config
    patience = config.factory.patience_seconds if config.driver.backend == "mqtt" else 0
    give_up = time.monotonic() + max(config.driver.reconnect_seconds, patience, 1)
    status = await warehouse.panel.status()
    while not status.connected:
        if time.monotonic() > give_up:
            raise Unreachable((await warehouse.panel.diagnose())[0].message)
        status = await warehouse.panel.status(status.revision, 0.5)
