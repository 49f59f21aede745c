"""What `hbw up` keeps in the state folder itself, and removes again."""

import contextlib
import json
from collections.abc import Iterator

import tomli_w

from attestation.disk import write_whole
from attestation.errors import BadInput
from attestation.net.address import UnixAddress, parse_address
from drivers.record import Record, is_of_24v
from sim.persistence import rearrange
from warehouse.geometry import Calibration
from warehouse.machine_file import MODELS, machine_named
from warehouse.site import ENDPOINT_ROLES, Site
from warehouse.vocabulary import BAYS, Workpiece

MACHINE_FORMAT_VERSION = 1


def machine_of(site: Site, name: str | None) -> Calibration:
    """As far as its wiring goes: the folder's, or else that of the model that is named. Changes nothing."""
    is_24v = is_of_24v(site.folder("driver")) or (_is_new(site) and site.config.driver.is_24v)
    own = MODELS["24v" if is_24v else "default"]
    named = machine_named(name) if name else own
    if (own.wiring != named.wiring and (is_24v or not _is_new(site))) or (
        site.config.driver.is_24v and not is_24v
    ):
        held = "is for" if _is_new(site) else "belongs to"
        raise BadInput(
            f"{site.state_dir} {held} a {24 if is_24v else 9} V machine; choose another --state-dir"
        )
    return named


def adopt_model(site: Site, name: str | None) -> None:
    """A folder that has been used keeps its machine, with whatever was taught since."""
    wanted, is_new = machine_of(site, name), _is_new(site)
    if name is None and not (is_new and wanted.wiring == "24v"):
        return
    with Record.open(site.folder("driver")) as record:
        if is_new:
            record.replace_calibration(wanted)
        elif record.state.calibration.moved(record.state.taught_over) != wanted:
            raise BadInput(
                f"{site.state_dir} belongs to another machine than {name}\n"
                "Leave --model out, choose another --state-dir, or replace the machine with `hbw import`."
            )


def _is_new(site: Site) -> bool:
    return not (site.folder("driver").exists() or site.folder("sim").exists())


def check_machine(site: Site) -> None:
    """A simulator's stock must never be taken for a real rack's, nor overwrite it."""
    path = site.state_dir / "machine.json"
    wanted = {"version": MACHINE_FORMAT_VERSION, "machine": "simulator" if site.is_simulated else "real"}
    if not path.exists():
        if site.is_simulated:
            build_simulator_like_the_record(site)
        write_whole(path, json.dumps(wanted) + "\n", durable=True)
        return
    try:
        found = dict(json.loads(path.read_text()))
    except (ValueError, TypeError):
        found = {}
    if found.get("version") != MACHINE_FORMAT_VERSION:
        raise BadInput(f"{path} is damaged or from a newer hbw; upgrade hbw, or choose another --state-dir")
    if found != wanted:
        held, other = (
            ("a real rack", "the simulator") if site.is_simulated else ("the simulator", "a real machine")
        )
        raise BadInput(f"{site.state_dir} holds the stock of {held}; give {other} its own --state-dir")


def build_simulator_like_the_record(site: Site) -> None:
    """Stock and calibration may have been imported before the first start."""
    if site.folder("driver").exists() and not site.folder("sim").exists():
        with Record.open(site.folder("driver")) as record:
            stock, calibration = record.state.stock, record.state.calibration
        workpieces = [found if isinstance(found := stock[bay], Workpiece) else None for bay in BAYS]
        rearrange(site.folder("sim"), site.config.sim, workpieces=workpieces, calibration=calibration)


@contextlib.contextmanager
def published(site: Site) -> Iterator[None]:
    """While the stack runs, its folder tells the other commands how it is configured."""
    site.endpoints_file.unlink(missing_ok=True)
    document = site.config.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    write_whole(
        site.running_config_file,
        "# Written by `hbw up`, and removed when it ends.\n" + tomli_w.dumps(document),
    )
    try:
        yield
    finally:
        site.endpoints_file.unlink(missing_ok=True)
        site.running_config_file.unlink(missing_ok=True)
        for name in ENDPOINT_ROLES:
            # A child that was killed leaves its socket file. So may an external controller, in our folder.
            address = parse_address(site.address(name))
            if isinstance(address, UnixAddress) and address.path.parent == site.socket_dir:
                address.path.unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            site.socket_dir.rmdir()
