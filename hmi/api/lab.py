"""Routes of the attack lab. They exist only where `hbw up` started the simulator itself."""

from typing import Self

from fastapi import APIRouter, Depends
from pydantic import BaseModel, Field, model_validator

from attestation.errors import Refused
from hmi.activities import Activity
from hmi.api.common import STILL_RUNNING, Act, Body, Hmi, viewer
from hmi.console import Console
from hmi.lab.runner import NO_ATTACKS, Lab
from hmi.lab.scenarios import Scenario
from warehouse.sim_faults import CATALOGUE, NO_STOP_LINE, OF_THE_STOP_LINE, FaultKind, make_fault
from warehouse.vocabulary import choose

router = APIRouter(tags=["Attack lab"], dependencies=[Depends(viewer)])


class AttackInfo(BaseModel):
    name: str
    title: str
    story: str


class Catalogue(BaseModel):
    attacks: list[AttackInfo]
    attacks_unavailable: str | None = Field(description="Why no attack can be run.")
    faults: list[FaultKind]


class NewRun(Body):
    attack: str | None = Field(default=None, max_length=40)
    fault: str | None = Field(default=None, max_length=40)
    parameters: dict[str, str | float] = Field(default_factory=dict, description="Of the fault.")
    protected: bool = True

    @model_validator(mode="after")
    def _names_one(self) -> Self:
        if (self.attack is None) == (self.fault is None) or (self.attack and self.parameters):
            raise ValueError("give either an attack, or a fault and its parameters")
        return self


@router.get("/api/lab")
async def catalogue(hmi: Hmi) -> Catalogue:
    """The attacks and faults that can be run."""
    return Catalogue(
        attacks=[
            AttackInfo(name=a.name, title=a.title, story=a.story) for a in _lab(hmi.console).attacks.values()
        ],
        attacks_unavailable=None if await _lab(hmi.console).can_attack() else NO_ATTACKS,
        faults=[kind for kind in CATALOGUE.values() if _can_have(hmi.console, kind.name)],
    )


@router.post("/api/lab/run", responses=STILL_RUNNING)
async def run(body: NewRun, act: Act) -> Activity:
    """Replaces the simulated stock and plays one scenario. `lab` in the status holds the report."""
    if body.fault is not None:
        fault = make_fault(body.fault, body.parameters)
        if not _can_have(act.console, fault.name):
            raise Refused(NO_STOP_LINE)
        scenario = Scenario.of_fault(fault)
    else:
        attacks = _lab(act.console).attacks
        scenario = Scenario.of_attack(attacks[choose(body.attack or "", tuple(attacks), "attack")])

    async def play() -> None:
        mode = "protected" if body.protected else "UNPROTECTED"
        await act.console.warehouse.attestor.note(
            str(act.who), f"ran the attack lab {mode}: {scenario.title}"
        )
        act.console.acknowledge_past()
        await _lab(act.console).play(scenario, body.protected)

    return await act.on(f"run the lab {'protected' if body.protected else 'UNPROTECTED'}", play)


@router.post("/api/lab/clean-up", responses=STILL_RUNNING)
async def clean_up(act: Act) -> Activity:
    """Ends a run, restores the protection, clears faults and wreckage, and brings the earlier stock back."""
    if _lab(act.console).is_playing:
        await act.console.activities.abort()

    async def restore() -> None:
        act.console.acknowledge_past()
        was_borrowed = _lab(act.console).holds_stock
        await _lab(act.console).clean_up()
        if was_borrowed:
            await act.console.warehouse.attestor.note(str(act.who), "cleaned the attack lab up")

    return await act.on("clean the lab up", restore)


def _lab(console: Console) -> Lab:
    assert console.lab
    return console.lab


def _can_have(console: Console, fault: str) -> bool:
    return fault not in OF_THE_STOP_LINE or console.warehouse.site.config.sim.safety_line is not None
