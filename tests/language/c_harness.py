"""Builds a program around a generated monitor. It reads lines of numbers, and answers each with another."""

import subprocess

from attestation.generators import c
from attestation.generators.c_types import CTypes, member
from attestation.language.types import Array, Enum, Record, Text, leaves
from tests.support.tools import require_tool

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wshadow", "-Werror"]
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]

PRELUDE = """
#include <stdio.h>
#include <string.h>
#include "monitor.h"
static long long number(void) { long long n = -2; return scanf("%lld", &n) == 1 ? n : -2; }
#define READ_TEXT(t) for (long long n = number(), i = 0; i < n; i++) (t).bytes[i] = (char)number()
#define SHOW_TEXT(t) printf(" %zu", strlen((t).bytes)); \\
    for (const char *b = (t).bytes; *b; b++) printf(" %d", (unsigned char)*b)
"""


def places(fields, owner):
    for name, kind in fields:
        yield from _places(kind, owner + member(name))


def _places(kind, place):
    if isinstance(kind, Array):
        for index in range(kind.size):
            yield from _places(kind.element, f"{place}.at[{index}]")
    elif isinstance(kind, Record):
        yield from places(kind.fields, f"{place}.")
    else:
        yield isinstance(kind, Text), place


def reads(fields, owner):
    return "".join(f"READ_TEXT({at});" if text else f"{at} = number();" for text, at in places(fields, owner))


def shows(fields, owner):
    return "".join(
        f"SHOW_TEXT({at});" if text else f'printf(" %lld", (long long){at});'
        for text, at in places(fields, owner)
    )


def numbers(protocol, fields, values):
    for field, whole in zip(fields, values, strict=True):
        for kind, value in leaves(field.type, whole):
            if isinstance(kind, Text):
                yield from [len(value.encode()), *value.encode()]
            else:
                yield protocol.symbols.index(value) if isinstance(kind, Enum) else int(value)


def require_answers(folder, protocol, main, lines):
    """`lines` are pairs of a question and its answer. In `main`, P_ stands for the monitor's prefix."""
    (folder / "monitor.h").write_text(c.generate(protocol))
    (folder / "main.c").write_text(PRELUDE + main.replace("P_", f"{CTypes(protocol).prefix}_"))
    subprocess.run(
        [require_tool("gcc"), *STRICT, *SANITIZERS, "main.c", "-o", "main"], cwd=folder, check=True
    )
    text = "\n".join(question for question, _ in lines)
    # It allocates nothing, and the leak checker needs ptrace, which containers often deny.
    options = {"env": {"ASAN_OPTIONS": "detect_leaks=0"}, "input": text, "text": True}
    printed = subprocess.check_output([folder / "main"], **options).splitlines()
    for (question, answer), line in zip(lines, printed, strict=True):
        assert line == answer, question
