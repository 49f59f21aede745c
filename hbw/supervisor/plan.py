"""Turns the user's configuration into the one that the children get, with every address filled in."""

import logging
from dataclasses import replace

from attestation.errors import BadInput
from attestation.net.address import TcpAddress, is_loopback, parse_host_and_port
from hbw.supervisor import ports
from warehouse.config import Config
from warehouse.config.factory import MAX_PATIENCE_SECONDS
from warehouse.config.terminals import EVERY_MOTOR
from warehouse.factory.login import Login
from warehouse.site import ENDPOINT_ROLES, Site
from warehouse.wiring import CYCLE_SECONDS

log = logging.getLogger(__name__)

ANY_PORT = "127.0.0.1:0"
USUAL_BROKER = "127.0.0.1:1883"
USUAL_TXT = "127.0.0.1:65000"
USUAL_MODBUS = "127.0.0.1:5020"
# ftrobopy also connects two ports above the TXT's own.
TXT_PORT_OFFSETS = (0, 2)
MAX_CYCLE_SECONDS = 0.05


def needs_simulator(config: Config) -> bool:
    machine = config.driver.address if config.driver.moves_motors else config.factory.broker
    return machine is None


def on_terminals(site: Site) -> Site:
    """For a 24 V machine, which is on Modbus unless the configuration says otherwise."""
    driver = site.config.driver
    if driver.is_24v:
        return site
    if driver.txt or not driver.moves_motors:
        raise BadInput('a 24 V machine has no TXT; set driver.backend to "modbus" or "revpi"')
    return replace(site, config=site.config.updated(driver={"backend": "modbus"}))


def planned(site: Site, factory_mode: str | None, *, guarded: bool = False) -> Site:
    """Raises `BadInput` if a port is taken. Creates nothing."""
    config = _with_page_port(site.config)
    any_port = site.config.hmi.port == 0
    if config.driver.is_24v and factory_mode:
        raise BadInput("--factory emulates the 9 V factory, and this is a 24 V machine")
    if not config.driver.is_24v and config.driver.terminals.model_fields_set:
        raise BadInput('[driver.terminals] is for a 24 V machine; set driver.backend to "modbus" or "revpi"')
    if guarded or site.is_guarded:
        config = _with_guard(config, any_port)
    if config.warehouse.protocol == "planned" and (
        config.driver.backend == "mqtt" or factory_mode == "stock"
    ):
        raise BadInput(
            "the protocol planned cannot be used while the vendor's program moves the motors\n"
            "That program knows only whole jobs. Use the protocol paper, or replace the program."
        )
    if needs_simulator(config):
        config = _with_simulator(config, site.address("sim"))
        config = _with_factory(config, factory_mode, any_port)
    elif factory_mode:
        raise BadInput("--factory emulates the factory on the simulator; for a real one, set factory.broker")
    if config.factory.broker:
        Login.of(config.factory)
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


def _with_guard(config: Config, any_port: bool) -> Config:
    if config.driver.backend == "mqtt" or config.factory.broker:
        raise BadInput("a guard works a TXT and no factory; leave out driver.backend and [factory]")
    if "speed" not in config.sim.model_fields_set:
        # Programs wait by the wall clock.
        config = config.updated(sim={"speed": 1})
    if config.driver.backend == "revpi":
        raise BadInput("a guard reaches a 24 V machine's terminals on Modbus only")
    if config.driver.is_24v:
        usual = ANY_PORT if any_port or config.driver.address == USUAL_MODBUS else USUAL_MODBUS
        return config.updated(endpoints={"guard": _claim(config.endpoints.guard, usual)})
    is_taken = "txt" in config.sim.model_fields_set or config.driver.txt == USUAL_TXT
    usual = ANY_PORT if any_port or is_taken else USUAL_TXT
    return config.updated(endpoints={"guard": _claim(config.endpoints.guard, usual, TXT_PORT_OFFSETS)})


def _claim(configured: str | None, usual: str, offsets: tuple[int, ...] = (0,)) -> str:
    """The configured address. Without one, the usual address if it is free, and else any."""
    try:
        return ports.claim(configured or usual, offsets)
    except BadInput:
        if configured:
            raise
        return ports.claim(ANY_PORT, offsets)


def _with_simulator(config: Config, sim_endpoint: str) -> Config:
    sim = config.sim
    cycle_seconds = 0 if sim.speed == "max" else min(CYCLE_SECONDS / sim.speed, MAX_CYCLE_SECONDS)
    config = config.updated(driver={"cycle_seconds": cycle_seconds}, endpoints={"sim": sim_endpoint})
    if config.driver.is_24v:
        config = _with_simulated_terminals(config)
    else:
        txt = ports.claim(sim.txt if "txt" in sim.model_fields_set else ANY_PORT, TXT_PORT_OFFSETS)
        config = config.updated(sim={"txt": txt}, driver={"txt": txt})
    if sim.safety_line:
        line = ports.claim(sim.safety_line)
        # Otherwise pyserial waits up to 3 s for each change of DTR to be confirmed, blind to a lost line.
        url = f"rfc2217://{line}?ign_set_control"
        return config.updated(sim={"safety_line": line}, driver={"safety_line": url})
    if config.driver.safety_line:
        raise BadInput(
            "driver.safety_line would switch real motor power; on the simulator, set sim.safety_line"
        )
    return config


def _with_simulated_terminals(config: Config) -> Config:
    """What the user has set for the driver stays, so that a wrong setting can be tried out."""
    given = config.driver.terminals
    address = ports.claim(config.sim.modbus or ANY_PORT)
    sim = {"watchdog_seconds": given.watchdog_seconds} | config.sim.model_dump(exclude_unset=True)
    usual = {"powered": EVERY_MOTOR, "counts_per_pulse": config.sim.counts_per_pulse}
    wire = {"modbus": address, "lock_step": True}
    return config.updated(
        sim=sim | wire, driver={"terminals": usual | given.model_dump(exclude_unset=True) | wire}
    )


def _with_factory(config: Config, mode: str | None, any_port: bool) -> Config:
    if config.driver.backend == "mqtt":
        if mode == "replace":
            raise BadInput('driver.backend = "mqtt" keeps the vendor\'s program; use --factory stock')
        mode = "stock"
    broker = config.factory.broker
    is_remote = broker is not None and not is_loopback(parse_host_and_port(broker).host)
    if mode is None:
        if is_remote:
            log.warning(
                "a SIMULATED warehouse answers the factory at %s; for the real one, set driver.txt", broker
            )
        return config
    if broker is None:
        config = _with_embedded_broker(config, any_port)
    elif is_remote:
        raise BadInput(
            f"--factory would let emulated stations command the factory at {broker}\n"
            "Leave out --factory, or name a broker on loopback."
        )
    if mode == "replace":
        return config.updated(sim={"station": "gripper"})
    # A slowed-down emulator reports less often.
    slowness = 1 / config.sim.speed if config.sim.speed != "max" and config.sim.speed < 1 else 1
    patience = min(config.factory.patience_seconds * slowness, MAX_PATIENCE_SECONDS)
    return config.updated(
        sim={"station": "warehouse"},
        driver={"backend": "mqtt", "txt": None},
        factory={"patience_seconds": patience},
    )


def _with_embedded_broker(config: Config, any_port: bool) -> Config:
    """On MQTT's own port if that is free, so that `mosquitto_pub` needs no option."""
    if config.factory.tls:
        raise BadInput("the embedded broker has no TLS; leave out factory.tls, or set factory.broker")
    broker = _claim(config.sim.broker, ANY_PORT if any_port else USUAL_BROKER)
    return config.updated(sim={"broker": broker}, factory={"broker": broker})
