"""Lists what a program can be written against: Python callables, the command's flags, and HTTP routes.

At a release, `python -m tests.release.surface > tests/release/vN/surface.txt` pins the flags, and the
callables that docs/python.md offers.
"""

import argparse
import enum
import importlib
import inspect
import re
from inspect import Parameter
from pathlib import Path

from hbw.cli import SUMMARIES

ROOT = Path(__file__).parents[2]
MANUAL = ROOT / "docs/python.md"
_PREFIXES = {Parameter.VAR_POSITIONAL: "*", Parameter.VAR_KEYWORD: "**", Parameter.KEYWORD_ONLY: "@"}


def parameters(thing):
    """`@` marks a keyword-only parameter, and `=` one with a default."""
    if not callable(thing) or isinstance(thing, enum.EnumType):
        return []
    try:
        found = inspect.signature(thing).parameters.values()
    except ValueError:
        return []
    return [_PREFIXES.get(p.kind, "") + p.name + "=" * (p.default is not Parameter.empty) for p in found]


def resolve(name):
    module, _, path = name.partition(":")
    thing = importlib.import_module(module)
    for part in filter(None, path.split(".")):
        thing = getattr(thing, part)
    return thing


def offered():
    """Each name in the manual's tables, and the public members of those that are classes."""
    for module, names in re.findall(r"(?m)^\| `([\w.]+)` \| (.*?) \|", MANUAL.read_text()):
        for name in re.findall(r"`(\w+)`", names):
            yield f"{module}:{name}"
            thing = resolve(f"{module}:{name}")
            ours = [
                one for one in getattr(thing, "__mro__", ()) if (ROOT / one.__module__.split(".")[0]).is_dir()
            ]
            members = {member for one in ours for member, _ in _public(one) if _is_ours(member)}
            yield from (f"{module}:{name}.{member}" for member in sorted(members))


def _public(holder):
    return [(name, thing) for name, thing in vars(holder).items() if not name.startswith("_")]


def _is_ours(member):
    return not member.startswith("model_")


def flags(command):
    """Its options, its subcommands and theirs, and each value that one of them offers."""
    parser = argparse.ArgumentParser()
    importlib.import_module(f"hbw.commands.{'import_' if command == 'import' else command}").configure(parser)
    return sorted(set(_flags(parser)))


def _flags(parser):
    for action in parser._actions:
        yield from action.option_strings
        for choice in action.choices or ():
            yield "/".join([*action.option_strings[-1:], str(choice)])
            if isinstance(action, argparse._SubParsersAction):
                yield from (f"{choice}/{flag}" for flag in _flags(action.choices[choice]))


def routes(openapi):
    """Each route with its query parameters."""
    for path, methods in openapi["paths"].items():
        for method, route in methods.items():
            yield f"{method.upper()} {path}"
            yield from (f"{method.upper()} {path} {p['name']}" for p in route.get("parameters", ()))


if __name__ == "__main__":
    for name in offered():
        print(name, *parameters(resolve(name)))
    for command in SUMMARIES:
        print("hbw", command, *flags(command))
