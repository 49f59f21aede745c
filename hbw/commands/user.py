"""Manages the logins of the web page and the HTTP API. A running HMI follows at once.

As soon as there is one user, everyone has to log in. Viewers can watch and press the emergency stop.
"""

import argparse
import getpass
import sys

from attestation.errors import BadInput
from hbw import options
from hmi import users
from warehouse.site import Site

_ACTIONS = {
    "add": "create a user; the password comes from the terminal, or from standard input",
    "password": "set a new password, which also ends the user's sessions and token",
    "role": "change a user's role",
    "token": "print a new token for the API, in place of the user's last one",
    "remove": "delete a user",
    "list": "show the users",
}


def configure(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True, metavar="ACTION")
    for action, summary in _ACTIONS.items():
        sub = actions.add_parser(action, help=summary, description=summary, allow_abbrev=False)
        if action == "list":
            options.add_json(sub)
        else:
            sub.add_argument("name", metavar="NAME")
        if action == "add":
            sub.add_argument("--role", choices=users.ROLES, default="viewer", help="default: viewer")
        if action == "role":
            sub.add_argument("role", choices=users.ROLES)
        options.add_site(sub)


def run(args: argparse.Namespace) -> int:
    site = options.site(args)
    if args.action == "list":
        _list(site, args.json)
        return 0
    # Before the password is asked for, and again under the lock.
    _check(users.load_users(site), args)
    changes = users.password_fields(_read_password()) if args.action in ("add", "password") else {}
    with users.editing(site) as found:
        _check(found, args)
        message = _apply(found.users, args, changes)
    print(message)
    return 0


def _check(found: users.Users, args: argparse.Namespace) -> None:
    if args.action == "add":
        found.check_new(args.name)
    else:
        found.named(args.name)


def _apply(found: dict[str, users.User], args: argparse.Namespace, password: dict[str, str]) -> str:
    name = args.name
    match args.action:
        case "add":
            found[name] = users.User(role=args.role, **password)
            return f"Added {name} as {args.role}. The page and the API need a login."
        case "password":
            found[name] = users.User(role=found[name].role, **password)
            return f"{name} has a new password, and no session or token."
        case "role":
            found[name] = found[name].model_copy(update={"role": args.role})
            return f"{name} is now {args.role}."
        case "token":
            token = users.new_token()
            found[name] = found[name].model_copy(update={"token_sha256": users.digest(token)})
            return token
    del found[name]
    last = "" if found else " With no user left, the page is open on loopback and shut elsewhere."
    return f"Removed {name}.{last}"


def _list(site: Site, as_json: bool) -> None:
    found = sorted(users.load_users(site).users.items())
    if as_json:
        options.print_json([{"name": n, "role": u.role, "token": bool(u.token_sha256)} for n, u in found])
        return
    for name, user in found:
        print(f"{name:<24} {user.role}{', has a token' if user.token_sha256 else ''}")
    if not found:
        print("There are no users. Create one with `hbw user add NAME --role operator`.")


def _read_password() -> str:
    try:
        if not sys.stdin.isatty():
            line = sys.stdin.buffer.readline(4 * users.MAX_PASSWORD_LENGTH + 8)
            return line.decode("utf-8-sig").rstrip("\r\n")
        password = getpass.getpass("Password: ")
        if password != getpass.getpass("Once more: "):
            raise BadInput("the two passwords differ; nothing was changed")
    except (EOFError, UnicodeDecodeError):
        raise BadInput("give the password as one line of UTF-8 text") from None
    return password
