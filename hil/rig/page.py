"""The HTML report: one file, with no script and nothing to fetch."""

from collections.abc import Iterable, Iterator
from html import escape
from pathlib import Path

from hil.rig.results import Case, Measurement, Results

_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
_KEY = (
    "A motor's bar points up when it drives away from the switch, extends the fork or runs the belt outward; "
    "its height is the power."
)


def html_page(results: Results) -> str:
    style = Path(__file__).with_name("page.css").read_text()
    title = escape(f"{results.verdict.capitalize()}: {results.target}")
    return "\n".join(
        [
            '<!doctype html><html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            f"<title>{title}</title><style>{style}</style></head><body><main>",
            *_summary(results),
            *_overview(results.tests),
            *(part for number, case in enumerate(results.tests) for part in _section(number, case)),
            "</main></body></html>\n",
        ]
    )


def _summary(results: Results) -> Iterator[str]:
    facts = {
        "Machine": results.machine,
        "Motion": "allowed" if results.motion_allowed else "not allowed, so nothing moved",
        "Tests": results.tally,
        "Started": f"{results.started}, and took {results.seconds:g} s",
        "hbw": results.hbw,
    }
    yield f"<h1>{_badge(results.verdict)} {escape(results.target)}</h1>"
    yield from _notices([results.reason, *results.warnings])
    yield "<dl>" + "".join(f"<dt>{k}</dt><dd>{escape(v)}</dd>" for k, v in facts.items()) + "</dl>"


def _overview(cases: list[Case]) -> Iterator[str]:
    rows = (
        (
            f'<a href="#test-{number}">{escape(case.name)}</a>' if _has_section(case) else escape(case.name),
            _badge(case.outcome),
            escape(case.reason.partition("\n")[0] or ", ".join(map(_brief, case.measurements[:3]))),
        )
        for number, case in enumerate(cases)
    )
    yield from _table(("Test", "Result", "Finding"), rows)


def _section(number: int, case: Case) -> Iterator[str]:
    if not _has_section(case):
        return
    yield f'<section id="test-{number}"><h2>{_badge(case.outcome)} {escape(case.name)}</h2>'
    yield f"<p>{escape(case.description)}</p>" if case.description else ""
    yield from _notices([case.reason, *case.warnings])
    if case.measurements:
        rows = (
            (
                escape(entry.name),
                escape(entry.reading),
                entry.limits,
                _badge("passed" if entry.ok else "failed"),
            )
            for entry in case.measurements
        )
        yield from _table(("Measurement", "Value", "Limits", "Result"), rows)
    if case.plot:
        yield f'<figure><div class="wide" tabindex="0">{case.plot}</div>'
        yield f"<figcaption>{_KEY}</figcaption></figure>"
    if case.steps:
        steps = "\n".join(f"{seconds:7.2f} s  {text}" for seconds, text in case.steps)
        yield f"<details><summary>Steps, by the wall clock</summary><pre>{escape(steps)}</pre></details>"
    if case.details and case.details != case.reason:
        yield f"<details><summary>What pytest says</summary><pre>{escape(case.details)}</pre></details>"
    yield "</section>"


def _has_section(case: Case) -> bool:
    return bool(case.measurements or case.steps or case.details or case.plot or case.warnings)


def _table(heads: Iterable[str], rows: Iterable[Iterable[str]]) -> Iterator[str]:
    """The cells are HTML already."""
    yield "<table><tr>" + "".join(f"<th>{head}</th>" for head in heads) + "</tr>"
    yield from ("<tr>" + "".join(f"<td>{cell}</td>" for cell in row) + "</tr>" for row in rows)
    yield "</table>"


def _notices(texts: Iterable[str]) -> Iterator[str]:
    return (f'<p class="notice">{escape(text)}</p>' for text in texts if text)


def _badge(word: str) -> str:
    return f'<span class="badge {word}">{word}</span>'


def _brief(entry: Measurement) -> str:
    return f"{entry.name} {entry.reading}"
