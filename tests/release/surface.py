"""Lists what a program can be written against: Python callables, the command's flags, and HTTP routes.

At a release, `python -m tests.release.surface > tests/release/vN/surface.txt` pins the first two.
"""

import argparse
import enum
import importlib
import inspect
import pkgutil
from inspect import Parameter

from hbw.cli import SUMMARIES

PACKAGES = ("attestation", "warehouse", "controller", "drivers", "hmi", "sim", "hil", "hbw")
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


def callables():
    for package in PACKAGES:
        for found in pkgutil.walk_packages(importlib.import_module(package).__path__, f"{package}."):
            if found.name.endswith("__main__"):
                continue
            for name, thing in _public(importlib.import_module(found.name)):
                if callable(thing) and getattr(thing, "__qualname__", "") == name:
                    if thing.__module__ != found.name:
                        continue
                    yield f"{found.name}:{name}"
                    members = _public(thing) if inspect.isclass(thing) else []
                    yield from (f"{found.name}:{name}.{member}" for member, _ in members if _is_ours(member))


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
    for name in callables():
        print(name, *parameters(resolve(name)))
    for command in SUMMARIES:
        print("hbw", command, *flags(command))
