"""The link that a configuration asks for."""

from attestation.errors import BadInput
from attestation.net.address import parse_host_and_port
from drivers.link import Cycle, Link, Pause
from drivers.terminals.link import TerminalsLink
from drivers.txt.connection import Connection
from warehouse.config.driver import DriverConfig
from warehouse.txt.extras import Extras


def link_for(
    config: DriverConfig, pause: Pause, cycle: Cycle, extras: Extras | None = None, *, is_strict: bool = False
) -> Link:
    """Dials nothing yet. Only a guard has `extras`, and only one that enforces `is_strict`."""
    if config.address is None and config.is_24v:
        raise BadInput("no terminals are configured; set modbus under [driver.terminals], or use `hbw up`")
    if config.is_24v:
        return TerminalsLink(config, pause, cycle, is_strict=is_strict)
    if config.txt is None:
        raise BadInput("no TXT is configured; set txt under [driver], or use `hbw up` for a simulator")
    if parse_host_and_port(config.txt).host == "auto":
        raise BadInput("driver.txt: the driver does not search for a TXT; give its address")
    return Connection(pause, cycle, extras, config)
