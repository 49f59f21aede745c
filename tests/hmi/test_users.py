"""`hbw user`, its file, and the logins that follow it."""

import asyncio
import io
import json
import stat
import time

import pytest

from hbw.cli import main
from hmi.logins import Logins
from hmi.users import users_file
from tests.hmi.support import PASSWORD
from warehouse.site import Site


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path / "state")


@pytest.fixture
def user(site, monkeypatch, capsys):
    def run(*words, password=PASSWORD):
        monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(f"{password}\r\n".encode())))
        status = main(["user", *words, "--state-dir", str(site.state_dir)])
        return status, "".join(capsys.readouterr())

    return run


def test_only_hashes_are_kept_and_only_for_the_owner(site, user):
    assert user("add", "bench")[0] == 0
    token = user("token", "bench")[1].strip()
    assert json.loads(user("list", "--json")[1]) == [{"name": "bench", "role": "viewer", "token": True}]
    kept = users_file(site).read_text()
    assert PASSWORD not in kept
    assert token not in kept
    assert stat.S_IMODE(users_file(site).stat().st_mode) == 0o600

    for words, password, cause in [
        (("add", "bench"), PASSWORD, "exists already"),
        (("add", "<b>"), PASSWORD, "a name has"),
        (("add", "shift"), "short", "8 to 256"),
        (("add", "shift"), "x" * 5000, "8 to 256"),
        (("remove", "shift"), "", "no user 'shift'"),
    ]:
        status, said = user(*words, password=password)
        assert (status, cause in said) == (2, True), said
    assert users_file(site).read_text() == kept


def test_a_session_ends_with_time_a_logout_or_a_new_password(site, user, monkeypatch):
    logins = Logins(site)
    assert logins.identify(None, None).role == "operator"
    user("add", "bench", password="caf\u00e9 au lait")
    assert logins.identify(None, None) is None
    first, second = (asyncio.run(logins.log_in("bench", "cafe\u0301 au lait")) for _ in range(2))
    logins.log_out(first)
    assert (logins.identify(first, None), logins.identify(second, None).name) == (None, "bench")
    with monkeypatch.context() as patch:
        later = time.time() + 12 * 3600
        patch.setattr(time, "time", lambda: later)
        assert logins.identify(second, None) is None
    token = user("token", "bench")[1].strip()
    user("password", "bench")
    assert logins.identify(second, None) is logins.identify(None, token) is None


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"version": 2, "people": []}', "upgrade hbw"),
        ('{"version": 1, "users": {"bench": {"role": "operator"}}}', "damaged"),
        ('{"users": {}}', "damaged"),
        ("", "damaged"),
    ],
)
def test_a_file_that_cannot_be_read_lets_nobody_in_and_stays_as_it_is(site, user, text, cause):
    site.folder("hmi").mkdir(parents=True)
    users_file(site).write_text(text)
    assert Logins(site).identify(None, None) is None
    status, said = user("add", "shift")
    assert (status, cause in said) == (2, True)
    assert users_file(site).read_text() == text
