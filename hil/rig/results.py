"""What a run found. As JSON this is a stored format, and the other two reports are made from it."""

import json
from collections import Counter
from typing import Literal

from pydantic import BaseModel, Field, computed_field

from attestation.errors import printable

Outcome = Literal["passed", "failed", "error", "skipped", "interrupted"]
Verdict = Literal["passed", "failed", "incomplete", "error"]


class Measurement(BaseModel):
    name: str
    # None for a value that is not a finite number.
    value: float | None
    unit: str
    min: float | None
    max: float | None

    @computed_field  # type: ignore[prop-decorator]
    @property
    def ok(self) -> bool:
        if self.value is None:
            return False
        return (self.min is None or self.min <= self.value) and (self.max is None or self.value <= self.max)

    def __str__(self) -> str:
        verdict = "" if self.ok else "  FAILED"
        return f"{printable(self.name):<18}{printable(self.reading):>16}  ({self.limits}){verdict}"

    @property
    def reading(self) -> str:
        if self.value is None:
            return "not a number"
        return f"{self.value:.{4 if self.ok else 7}g} {self.unit}".rstrip()

    @property
    def limits(self) -> str:
        if self.min is not None and self.max is not None:
            return f"{self.min:g} to {self.max:g}"
        return f"at most {self.max:g}" if self.min is None else f"at least {self.min:g}"


class Evidence(BaseModel):
    """What the rig saw of one test."""

    measurements: list[Measurement] = Field(default_factory=list)
    # Each with the wall-clock seconds since the test began.
    steps: list[tuple[float, str]] = Field(default_factory=list)
    warnings: list[str] = Field(default_factory=list)
    # It was skipped for want of something that this target can have: permission, an operator, a reset.
    held_back: bool = False
    # SVG.
    plot: str = ""


class Case(Evidence):
    id: str
    description: str = ""
    # False for a test that had no use for the rig, or never got it.
    on_rig: bool = False
    outcome: Outcome = "interrupted"
    reason: str = ""
    details: str = ""
    seconds: float = 0.0

    @property
    def name(self) -> str:
        return self.id.partition("::")[2].removeprefix("test_") or self.id


class Results(BaseModel):
    version: Literal[1] = 1
    verdict: Verdict = "incomplete"
    # Why the verdict is not "passed".
    reason: str = ""
    target: str
    kind: str
    machine: str
    motion_allowed: bool
    hbw: str
    started: str
    seconds: float = 0.0
    warnings: list[str] = Field(default_factory=list)
    tests: list[Case] = Field(default_factory=list)

    @property
    def tally(self) -> str:
        counts = Counter(case.outcome for case in self.tests)
        return ", ".join(f"{count} {outcome}" for outcome, count in counts.most_common()) or "no tests"

    def as_json(self) -> str:
        return json.dumps(self.model_dump(exclude={"tests": {"__all__": {"plot"}}}), indent=2) + "\n"
