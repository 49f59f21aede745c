"""Who is asking: sessions for the page, tokens for programs. Follows `hbw user` without a restart."""

import asyncio
import hmac
import logging
import time

from pydantic import Field

from attestation.errors import BadInput
from hmi import files
from hmi.users import Role, User, Users, digest, load_users, new_token, users_file
from warehouse.site import Site
from warehouse.vocabulary import Value

log = logging.getLogger(__name__)

MAX_SESSIONS_PER_USER = 32
# Checked in place of a user who does not exist, so that the time taken does not tell who does.
_NOBODY = User(role="viewer", salt="00" * 16, scrypt="00" * 32)


class Identity(Value):
    name: str = Field(description="Empty where no login is needed.")
    role: Role

    def __str__(self) -> str:
        return f"web:{self.name}" if self.name else "web"


class Session(Value):
    name: str
    # A new password has a new salt, and so ends the sessions of the old one.
    salt: str
    expires: float


class Sessions(files.Document):
    # On disk, so that the stop on an open page still works after the HMI has restarted.
    by_digest: dict[str, Session] = Field(default_factory=dict)


class Logins:
    def __init__(self, site: Site) -> None:
        self._site = site
        self._users: Users | None = None
        self._version: object = None
        # Held around `log_in`, since each takes a core and 32 MiB for a moment.
        self.one_at_a_time = asyncio.Lock()
        path = site.folder("hmi") / "sessions.json"
        self._sessions = files.load(path, Sessions).by_digest
        self.saver = files.Saver(path, lambda: Sessions(by_digest=self._sessions))

    @property
    def are_required(self) -> bool:
        users = self._current()
        return self._site.config.hmi.is_exposed or users is None or bool(users.users)

    def identify(self, cookie: str | None, token: str | None) -> Identity | None:
        if not self.are_required:
            return Identity(name="", role="operator")
        users = self._users.users if self._users else {}
        if token:
            wanted = digest(token)
            matches = (n for n, user in users.items() if hmac.compare_digest(user.token_sha256 or "", wanted))
            name = next(matches, None)
            return Identity(name=name, role=users[name].role) if name else None
        session = self._sessions.get(digest(cookie or ""))
        user = users.get(session.name) if session else None
        if session and user and user.salt == session.salt and time.time() < session.expires:
            return Identity(name=session.name, role=user.role)
        return None

    async def log_in(self, name: str, password: str) -> str | None:
        """The cookie of a new session, if the password is right."""
        user = (self._current() or Users()).users.get(name, _NOBODY)
        if not await asyncio.to_thread(user.has_password, password):
            return None
        now, cookie = time.time(), new_token()
        own = [key for key, session in self._sessions.items() if session.name == name]
        surplus = own[: 1 - MAX_SESSIONS_PER_USER]
        self._sessions = {k: s for k, s in self._sessions.items() if s.expires > now and k not in surplus}
        expires = now + self._site.config.hmi.session_hours * 3600
        self._sessions[digest(cookie)] = Session(name=name, salt=user.salt, expires=expires)
        self.saver.soon()
        return cookie

    def log_out(self, cookie: str) -> None:
        if self._sessions.pop(digest(cookie), None):
            self.saver.soon()

    def _current(self) -> Users | None:
        """None while the file cannot be read, and then nobody gets in."""
        try:
            stat = users_file(self._site).stat()
            version: object = stat.st_ino, stat.st_ctime_ns, stat.st_size
        except FileNotFoundError:
            version = "missing"
        except OSError:
            self._users = self._version = None
            return None
        if version != self._version:
            self._version = version
            try:
                self._users = load_users(self._site)
            except BadInput as error:
                log.error("nobody can log in: %s", error)
                self._users = None
        return self._users
