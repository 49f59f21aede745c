"""One warehouse on one machine: its configuration, its files, and the way to each of its processes."""

import hashlib
import os
from dataclasses import dataclass, field
from pathlib import Path

from attestation.errors import BadInput
from attestation.net.address import MAX_SOCKET_PATH_BYTES, parse_address
from attestation.net.endpoint import Endpoint
from attestation.net.tls import Credentials
from warehouse.config import Config, load_config

# For each endpoint: the role that listens on it, and the roles that may connect.
ENDPOINT_ROLES = {
    "requests": ("attestor", ("hmi", "operator")),
    "operator": ("attestor", ("hmi", "operator")),
    "commands": ("attestor", ("controller",)),
    "controller": ("controller", ("attestor",)),
    "driver": ("driver", ("attestor",)),
    "panel": ("driver", ("hmi", "operator")),
    "sim": ("sim", ("hmi", "operator")),
}


@dataclass(frozen=True)
class Site:
    state_dir: Path
    config: Config = field(default_factory=Config)

    @classmethod
    def open(cls, state_dir: Path, config_file: Path | None = None) -> "Site":
        """Without a file, takes the configuration of the stack that `hbw up` runs on this folder."""
        site = cls(state_dir.absolute())
        if config_file is None and site.running_config_file.exists():
            config_file = site.running_config_file
        return cls(site.state_dir, load_config(config_file))

    @property
    def running_config_file(self) -> Path:
        return self.state_dir / "running.toml"

    @property
    def endpoints_file(self) -> Path:
        return self.state_dir / "endpoints.json"

    @property
    def is_simulated(self) -> bool:
        """`hbw up` names the endpoint when it starts a simulator."""
        return self.config.endpoints.sim is not None

    @property
    def is_guarded(self) -> bool:
        """Whether a guard works the machine, in place of controller, attestor and driver."""
        return self.config.endpoints.guard is not None

    @property
    def has_driver(self) -> bool:
        """Whether a warehouse's driver belongs here, and not just a guard or another protocol's attestor."""
        is_there = self.config.endpoints.panel is not None or (self.socket_dir / "panel.sock").exists()
        return is_there and not self.is_guarded

    def folder(self, role: str) -> Path:
        """Where one process keeps its files. Not created here."""
        return self.state_dir / role

    @property
    def socket_dir(self) -> Path:
        inside = self.state_dir / "run"
        if len(os.fsencode(inside / "controller.sock")) <= MAX_SOCKET_PATH_BYTES:
            return inside
        digest = hashlib.sha256(os.fsencode(self.state_dir.resolve())).hexdigest()[:16]
        shorter = Path("/tmp") / f"hbw-{os.getuid()}-{digest}"
        if os.path.lexists(shorter) and shorter.lstat().st_uid != os.getuid():
            raise BadInput(f"{shorter} belongs to another user; choose a shorter --state-dir")
        return shorter

    def address(self, name: str) -> str:
        configured: str | None = getattr(self.config.endpoints, name)
        return configured or f"unix:{self.socket_dir / name}.sock"

    def listener(self, name: str) -> Endpoint:
        owner, clients = ENDPOINT_ROLES[name]
        return Endpoint(parse_address(self.address(name)), clients, self._credentials(owner))

    def dialler(self, name: str, role: str = "operator") -> Endpoint:
        owner, _ = ENDPOINT_ROLES[name]
        return Endpoint(parse_address(self.address(name)), (owner,), self._credentials(role))

    def _credentials(self, role: str) -> Credentials | None:
        folder = self.config.endpoints.certs
        return Credentials(folder, role) if folder else None
