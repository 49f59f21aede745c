"""Turns the user's configuration into the one that the children get, with every address filled in."""

from dataclasses import replace

from attestation.errors import BadInput
from attestation.net.address import TcpAddress, parse_host_and_port
from hbw.supervisor import ports
from warehouse.config import Config
from warehouse.site import ENDPOINT_ROLES, Site
from warehouse.wiring import CYCLE_SECONDS

ANY_PORT = "127.0.0.1:0"
# ftrobopy also connects two ports above the TXT's own.
TXT_PORT_OFFSETS = (0, 2)
MAX_CYCLE_SECONDS = 0.05


def needs_simulator(config: Config) -> bool:
    machine = config.driver.txt if config.driver.backend == "txt" else config.factory.broker
    return machine is None


def planned(site: Site, factory_mode: str | None) -> Site:
    """Raises `BadInput` if a port is taken. Creates nothing."""
    config = _with_page_port(site.config)
    if needs_simulator(config):
        config = _with_simulator(config, site.address("sim"))
    elif factory_mode:
        raise BadInput("--factory emulates the factory on the simulator; for a real one, set factory.broker")
    site = replace(site, config=config)
    for name in ENDPOINT_ROLES:
        site.listener(name)
    return site


def _with_page_port(config: Config) -> Config:
    try:
        address = ports.claim(str(TcpAddress(config.hmi.host, config.hmi.port)))
    except BadInput as error:
        cause = str(error).partition("\n")[0]
        raise BadInput(
            f"{cause}\nChoose another port with --port N, or any free one with --port 0."
        ) from None
    return config.updated(hmi={"port": parse_host_and_port(address).port})


def _with_simulator(config: Config, sim_endpoint: str) -> Config:
    sim = config.sim
    txt = ports.claim(sim.txt if "txt" in sim.model_fields_set else ANY_PORT, TXT_PORT_OFFSETS)
    cycle_seconds = 0 if sim.speed == "max" else min(CYCLE_SECONDS / sim.speed, MAX_CYCLE_SECONDS)
    config = config.updated(
        sim={"txt": txt}, driver={"txt": txt, "cycle_seconds": cycle_seconds}, endpoints={"sim": sim_endpoint}
    )
    if sim.safety_line:
        line = ports.claim(sim.safety_line)
        return config.updated(sim={"safety_line": line}, driver={"safety_line": f"rfc2217://{line}"})
    if config.driver.safety_line:
        raise BadInput(
            "driver.safety_line would switch real motor power; on the simulator, set sim.safety_line"
        )
    return config
