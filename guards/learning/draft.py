"""A map and a protocol that let all of a survey pass, and little else. Each guess is marked GUESS."""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from guards.learning.survey import Survey, Written
from guards.modbus.mapformat import MAX_ENTRIES, VERSION
from guards.modbus.points import Table

# A person must be able to read the protocol. The places that are written least go into the map's ranges.
MAX_COMMANDS, MAX_SUGGESTIONS = 40, 50


class Draft(NamedTuple):
    map: str
    protocol: str


def drafted(survey: Survey) -> Draft:
    plain = sorted((one for one in survey.written.values() if not one.is_masked), key=lambda one: -one.count)
    commands = sorted(plain[:MAX_COMMANDS], key=_cell)
    free = sorted(
        [*plain[MAX_COMMANDS:], *(one for one in survey.written.values() if one.is_masked)], key=_cell
    )
    return Draft(
        *("\n".join(lines) + "\n" for lines in (_map(survey, commands, free), _protocol(survey, commands)))
    )


def _cell(place: Written) -> tuple[int, int, int]:
    return place.unit, place.table, place.address


def _name(place: Written) -> str:
    return f"unit{place.unit}_{'coil' if place.table.has_bits else 'register'}{place.address}"


def _command(place: Written) -> str:
    return "Set" + _name(place).title().replace("_", "")


def _is_signed(place: Written) -> bool:
    return place.high[1] - place.low[1] < place.high[0] - place.low[0]


def _map(survey: Survey, commands: list[Written], free: list[Written]) -> Iterator[str]:
    units = sorted({unit for unit, *_ in [*survey.reads, *survey.written]} | survey.identified)
    yield f"# A draft from {survey.requests:,} requests. Check each GUESS against the device's manual."
    yield f"version = {VERSION}\nunit = {units[0]}"
    if survey.identified:
        yield "identification = true"
    yield "\n# GUESS: each register stands alone. A longer value needs a type and a word_order."
    yield "[commands]"
    for place in commands:
        where = f"unit = {place.unit}, {place.table.name.lower()} = {place.address}"
        signed = (
            ', type = "int16" }  # GUESS: signed, which gives the narrower range'
            if _is_signed(place)
            else " }"
        )
        yield f"{_command(place)} = {{ {where}{signed}"
    for unit in units:
        yield f"\n[[readable]]\nunit = {unit}"
        for table in (table for table in Table if survey.reads.get((unit, table))):
            bits = bin(survey.reads[unit, table])[:1:-1]
            runs, is_exact = _runs((at for at, bit in enumerate(bits) if bit == "1"), MAX_ENTRIES)
            note = "" if is_exact else "  # GUESS: small gaps are closed"
            yield f"{table.name.lower()}s = [{', '.join(map(_range, runs))}]{note}"
    groups = [list(some) for _, some in itertools.groupby(free, lambda one: (one.unit, one.table))]
    for places in groups:
        yield from _writable(places, max(MAX_ENTRIES // len(groups), 1), {_cell(one) for one in commands})


def _writable(places: list[Written], room: int, taken: set[tuple[int, int, int]]) -> Iterator[str]:
    unit, table, by_address = places[0].unit, places[0].table, {one.address: one for one in places}
    runs, _ = _runs(by_address, max(room - MAX_COMMANDS, 1))
    for run in runs:
        # A gap that was closed may hold a command.
        for part in _runs((at for at in run if (unit, table, at) not in taken), len(run))[0]:
            seen = [by_address[at] for at in part if at in by_address]
            yield f"\n[[writable]]\nunit = {unit}\n{table.name.lower()}s = {_range(part)}"
            if any(one.is_masked for one in seen):
                yield "# GUESS: any value, since function 22 does not show what it leaves."
            elif seen and not table.has_bits:
                low, high = min(one.low[0] for one in seen), max(one.high[0] for one in seen)
                yield f"min = {low}  # GUESS: the range that was seen\nmax = {high}"


def _runs(addresses: Iterable[int], at_most: int) -> tuple[list[range], bool]:
    """If there would be too many, the smallest gaps are closed. Also says whether there was no need."""
    ordered = sorted(addresses)
    gaps = sorted(
        ((after - before, after) for before, after in itertools.pairwise(ordered) if after - before > 1),
        reverse=True,
    )
    starts = {after for _, after in gaps[: at_most - 1]}
    runs: list[range] = []
    for address in ordered:
        runs.append(range(runs.pop().start if runs and address not in starts else address, address + 1))
    return runs, len(gaps) < at_most


def _range(run: range) -> str:
    return str(run.start) if len(run) == 1 else f'"{run.start}-{run[-1]}"'


def _protocol(survey: Survey, commands: list[Written]) -> Iterator[str]:
    yield f'"""A draft from {survey.requests:,} requests. It allows what was seen, safe or not.\n'
    yield "Check each GUESS, give the names their meaning, and add the plant's sensors and invariants."
    yield 'It has no safe action: only you can know what is safe to send when the guard latches.\n"""\n'
    yield "from attestation.language import Bool, Builder, Int, Parameter\n"
    yield 'plant = Builder("Plant", latency_ms=1000)\non = Parameter("on", Bool())'
    for place in commands:
        where = f"{str(place.table).capitalize()} {place.address} of unit {place.unit}"
        yield f"\n# {where}, written {place.count:,} times."
        yield from _coil(place) if place.table.has_bits else _register(place)
    if not commands:
        yield '\n# No write was seen, and this allows none.\nplant.allow(plant.command("Nothing"))'
    coils = [one for one in commands if one.bit & one.on_with and not one.changes_by_itself]
    apart = [
        (a, b) for a, b in itertools.combinations(coils, 2) if not (a.on_with & b.bit or b.on_with & a.bit)
    ]
    if apart:
        yield "\n# Suggestions: these coils were each on, but never together. If that must be so, uncomment"
        yield "# the line, and let `hbw prove` show which permission the two commands need."
    for a, b in apart[:MAX_SUGGESTIONS]:
        yield f'# plant.invariant("never {_name(a)} with {_name(b)}", ~({_name(a)} & {_name(b)}))'
    yield "\nprotocol = plant.build()"


def _coil(place: Written) -> Iterator[str]:
    name, command = _name(place), _command(place)
    if place.changes_by_itself:
        yield "# It was seen to change without a write, so the guard does not read it back."
        yield f'{command} = plant.command("{command}", on)'
    else:
        yield f'{name} = plant.variable("{name}", Bool(), initial=False)  # GUESS: only the master changes it'
        yield f'{command} = plant.command("{command}", on, effect={name}.becomes(on))'
    if place.low[0] == place.high[0]:
        state, condition = ("on", "on") if place.low[0] else ("off", "~on")
        yield f'plant.allow({command}, {{"it was only ever switched {state}": {condition}}})  # GUESS'
    else:
        yield f"plant.allow({command})"


def _register(place: Written) -> Iterator[str]:
    name, command, way = _name(place), _command(place), _is_signed(place)
    low, high, step, least = place.low[way], place.high[way], place.step[way], -0x8000 * way
    yield f'value = Parameter("value", Int({least}, {least + 0xFFFF}))'
    limits = [f'"{name} was only seen from {low} to {high}": (value >= {low}) & (value <= {high}),  # GUESS']
    if step < high - low:
        yield f"# {least - 1} stands for a register that has not been written yet."
        yield f'{name} = plant.memory("{name}", Int({least - 1}, {least + 0xFFFF}), initial={least - 1})'
        yield f'{command} = plant.command("{command}", value, effect={name}.becomes(value))'
        near = f"({name} < {least}) | (abs(value - {name}) <= {step})"
        limits.append(f'"{name} never moved by over {step}": {near},  # GUESS')
    else:
        yield f'{command} = plant.command("{command}", value)'
    yield "\n    ".join(["limits = {", *limits]) + f"\n}}\nplant.allow({command}, limits)"
