"""The command line, environment and open sockets of each child."""

import contextlib
import logging
import os
import secrets
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from attestation.errors import BadInput
from attestation.net.address import parse_address
from attestation.net.endpoint import listening_socket
from hbw.supervisor import confinement
from hbw.supervisor.children import Launch
from warehouse.launching import HBW, LAB_TOKEN_VARIABLE, LIFELINE_VARIABLE
from warehouse.site import Site

log = logging.getLogger(__name__)

# With "SIM-" in front it fills the 16 bytes of a TXT's device name.
LAB_TOKEN_LENGTH = 12


@dataclass(frozen=True)
class Choices:
    """What the flags of `hbw up` decide, beside the configuration."""

    external_controller: bool = False
    controller_program: Path | None = None
    allow_unconfined: bool = False
    unprotected: bool = False
    log_flags: tuple[str, ...] = ()
    planner: Path | None = None
    on_violation: str | None = None
    watch: bool = False


def sandbox_for(site: Site, choices: Choices) -> list[str]:
    """Empty if the controller runs unconfined, which a real machine allows only on request."""
    try:
        if choices.external_controller:
            raise confinement.Unavailable("it is external, so confining it is up to you")
        return confinement.sandbox(site, choices.controller_program or choices.planner)
    except confinement.Unavailable as reason:
        if not site.is_simulated and not choices.allow_unconfined:
            raise BadInput(
                f"the controller cannot be confined: {reason}\n"
                "Unconfined, it can go around the attestor. To accept that, add --allow-unconfined."
            ) from None
        log.warning("the controller is not confined: %s", reason)
        return []


@contextlib.contextmanager
def launches(site: Site, choices: Choices, sandbox: list[str]) -> Iterator[list[Launch]]:
    """In the order in which to stop them: the attestor, so that no leaving latches, and then the motors."""
    with contextlib.ExitStack() as stack:

        def listen(name: str) -> int:
            return stack.enter_context(listening_socket(parse_address(site.address(name)))).fileno()

        lifeline, held_end = os.pipe()
        stack.callback(os.close, lifeline)
        stack.callback(os.close, held_end)
        environment = {name: value for name, value in os.environ.items() if name != LAB_TOKEN_VARIABLE}
        environment[LIFELINE_VARIABLE] = str(lifeline)
        if site.is_simulated:
            environment[LAB_TOKEN_VARIABLE] = secrets.token_hex(LAB_TOKEN_LENGTH // 2)
        common = (
            "--state-dir",
            str(site.state_dir),
            "--config",
            str(site.running_config_file),
            *choices.log_flags,
        )

        def ours(name: str, *flags: str, descriptors: tuple[int, ...] = ()) -> Launch:
            return Launch(name, (*HBW, name, *flags, *common), environment, (lifeline, *descriptors))

        if site.is_guarded:
            found = [ours("guard", *_guard_flags(site, choices))]
        else:
            # We hold this socket, so the one that is bound into the sandbox outlives an attestor's restart.
            commands = listen("commands")
            found = [ours("attestor", "--commands", f"fd:{commands}", descriptors=(commands,))]
            found.append(ours("driver", *(["--unprotected"] if choices.unprotected else [])))
            if not choices.external_controller:
                found.append(_controller(site, choices, sandbox, listen("controller"), lifeline))
        found.append(ours("hmi"))
        yield [*found, ours("sim")] if site.is_simulated else found


def _guard_flags(site: Site, choices: Choices) -> list[str]:
    wire = "terminals" if site.config.driver.is_24v else "txt"
    flags = [wire, "--listen", str(site.config.endpoints.guard), "--to", str(site.config.driver.address)]
    return (
        flags
        + ["--watch"] * choices.watch
        + (["--on-violation", choices.on_violation] if choices.on_violation else [])
    )


def _planning_flags(site: Site, choices: Choices) -> list[str]:
    """A confined controller cannot read the configuration."""
    settings = site.config.warehouse
    flags = ["--protocol", settings.protocol, "--retrieve", settings.retrieve]
    flags += ["--idle-seconds", str(settings.idle_seconds)]
    flags += [] if settings.fetch_ahead else ["--no-fetch-ahead"]
    return flags + (["--planner", str(choices.planner)] if choices.planner else [])


def _controller(site: Site, choices: Choices, sandbox: list[str], listener: int, lifeline: int) -> Launch:
    commands = f"unix:{confinement.COMMANDS_SOCKET}" if sandbox else site.address("commands")
    flags = ["--controller", f"fd:{listener}", "--commands", commands]
    if site.config.endpoints.certs:
        if sandbox and not site.address("controller").startswith("unix:"):
            raise BadInput("a confined controller sees no certificates; leave endpoints.controller out")
        if not sandbox:
            flags += ["--certs", str(site.config.endpoints.certs)]
    if choices.controller_program:
        command = [sys.executable, str(choices.controller_program), *flags]
    else:
        flags += _planning_flags(site, choices)
        command = [*HBW, "controller", *flags, *(["--lab"] if site.is_simulated else [])]
    # Nothing of our environment: it may hold the broker's password. bubblewrap needs no lifeline.
    environment = {"PYTHONUNBUFFERED": "1"} | ({} if sandbox else {LIFELINE_VARIABLE: str(lifeline)})
    if not sandbox and "PYTHONPATH" in os.environ:
        environment["PYTHONPATH"] = os.environ["PYTHONPATH"]
    descriptors = (listener,) if sandbox else (listener, lifeline)
    return Launch(
        "controller",
        [*sandbox, *command],
        environment,
        descriptors,
        is_untrusted=True,
        is_sandboxed=bool(sandbox),
    )
