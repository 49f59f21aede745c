"""Who may log in: names, roles, and hashes of passwords and tokens."""

import contextlib
import fcntl
import hashlib
import hmac
import re
import secrets
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal, get_args

from pydantic import Field

from attestation.errors import BadInput, printable
from hmi import files
from warehouse.site import Site
from warehouse.vocabulary import Value

Role = Literal["viewer", "operator"]
ROLES: tuple[Role, ...] = get_args(Role)
NAME_PATTERN = r"[A-Za-z0-9][A-Za-z0-9._@-]{0,39}"
MIN_PASSWORD_LENGTH = 8
MAX_PASSWORD_LENGTH = 256
MAX_USERS = 1000

_Hex = Annotated[str, Field(pattern=r"^([0-9a-f]{2}){16,32}$")]


class User(Value):
    role: Role
    salt: _Hex
    scrypt: _Hex
    # A token is random and long, so a fast hash is enough, and a script's stop waits for no slow one.
    token_sha256: _Hex | None = None

    def has_password(self, password: str) -> bool:
        return hmac.compare_digest(_stretched(password, self.salt), self.scrypt)


class Users(files.Document):
    users: dict[Annotated[str, Field(pattern=f"^{NAME_PATTERN}$")], User] = Field(default_factory=dict)

    def named(self, name: str) -> User:
        if name not in self.users:
            raise BadInput(f"there is no user '{printable(name, 40)}'; see `hbw user list`")
        return self.users[name]

    def check_new(self, name: str) -> None:
        if not re.fullmatch(NAME_PATTERN, name):
            raise BadInput(
                "a name has 1 to 40 letters, digits and . _ @ -, and starts with a letter or digit"
            )
        if name in self.users:
            raise BadInput(f"{name} exists already; use `hbw user password` or `hbw user role`")
        if len(self.users) >= MAX_USERS:
            raise BadInput(f"there are {MAX_USERS} users already; remove one first")


def users_file(site: Site) -> Path:
    return site.folder("hmi") / "users.json"


def load_users(site: Site) -> Users:
    return files.load(users_file(site), Users)


@contextlib.contextmanager
def editing(site: Site) -> Iterator[Users]:
    """One editor at a time. A running HMI follows the file."""
    for folder in (site.state_dir, site.folder("hmi")):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    with users_file(site).with_suffix(".lock").open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        users = load_users(site)
        yield users
        files.save(users_file(site), users)


def password_fields(password: str) -> dict[str, str]:
    if not MIN_PASSWORD_LENGTH <= len(password) <= MAX_PASSWORD_LENGTH:
        raise BadInput(f"a password has {MIN_PASSWORD_LENGTH} to {MAX_PASSWORD_LENGTH} characters")
    salt = secrets.token_hex(16)
    return {"salt": salt, "scrypt": _stretched(password, salt)}


def new_token() -> str:
    return secrets.token_urlsafe(32)


def digest(token: str) -> str:
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


def _stretched(password: str, salt: str) -> str:
    # A tablet's keyboard and a terminal may spell the same accent differently.
    data = unicodedata.normalize("NFKC", password).encode(errors="replace")
    # 32 MiB, which a Raspberry Pi can spare. These costs belong to format version 1.
    return hashlib.scrypt(data, salt=bytes.fromhex(salt), n=2**15, r=8, p=3, maxmem=2**26, dklen=32).hex()
