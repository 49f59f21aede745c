"""After a jam, the steps that the messages name lead back into service, from wherever the operator begins."""

import asyncio

import pytest

from attestation.errors import Refused
from drivers.jobs import Jobs
from drivers.panel import Panel
from drivers.record import Record
from drivers.service import Service
from tests.factory.support import DO, Mosquitto, Peer
from tests.factory.test_losses import Rig, until
from warehouse.driver_status import Findings
from warehouse.vendor import recovery
from warehouse.vocabulary import BAYS


def test_the_restarted_programs_old_stock_does_not_undo_the_operators_word(tmp_path):
    async def scene(rig, service):
        jobs, panel, bench = Jobs(service), Panel(service), rig.bench
        await until(lambda: "does not report" in rig.backend.offline)
        await rig.heartbeat()
        job = asyncio.create_task(jobs.run("retrieve", "red"))
        bench.machine.plant.x.full_speed = 0.01
        await rig.say(await rig.obey())
        assert recovery.ALL_STEPS in await job

        # The operator has taken the workpiece out, and starts the program too early.
        bench.machine.plant.x.full_speed = 1.5
        await panel.reconcile(Findings(bays={"C1": None}, container_at="rack"))
        await rig.say(bench.start(bench.firmware.saved))
        with pytest.raises(Refused, match=r"another stock in C1; stop the program .* `hbw export`"):
            await panel.reset()
        assert jobs.status().bays == ("empty",) * 9

        await rig.say(bench.start(dict.fromkeys(BAYS)))
        await panel.reset()
        assert jobs.status().ready

    async def run():
        rig = Rig(broker, peer, tmp_path, patience=2)
        service = Service(record, rig.backend, rig.site.config.driver, None)
        async with service.running():
            await scene(rig, service)

    with (
        Mosquitto(tmp_path) as broker,
        Peer(broker.address, topic=DO) as peer,
        Record.open(tmp_path / "driver") as record,
    ):
        asyncio.run(run())
