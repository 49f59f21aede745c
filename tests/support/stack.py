"""A whole stack for a test, and blocking calls on it that cost no new process."""

from attestation.net import rpc
from hil.stack import RunningStack
from warehouse.client import Warehouse, new_key
from warehouse.vocabulary import BAYS, workpiece_of

# A job on it takes a third of the cycles. For tests in which the machine's pace is not the point.
QUICK = "[sim]\nfork_seconds = 1.0\nfork_release_seconds = 0.05\nx_speed = 300\ny_speed = 300"


class Stack(RunningStack):
    """On the simulator at full speed, unless the flags say otherwise. `config` is TOML text."""

    def __init__(self, tmp_path, *flags, config=None, environment=None):
        if config is not None:
            (tmp_path / "hbw.toml").write_text(config)
            flags = ("--config", tmp_path / "hbw.toml", *flags)
        super().__init__(tmp_path / "state", "--speed", "max", *flags, environment=environment)

    def run(self, action):
        """Runs `await action(warehouse)`."""

        async def act():
            with Warehouse(self.site) as warehouse:
                return await action(warehouse)

        return rpc.run(act())

    def status(self):
        return self.run(Warehouse.status)

    def job(self, operation, color):
        """The finished turn."""
        return self.run(lambda warehouse: job(warehouse, operation, color))


async def job(warehouse, operation, color):
    key = new_key()
    await warehouse.request(operation, color, key, "test")
    return await warehouse.finished(key)


async def restock(warehouse, bays):
    """Puts this stock into the plant, the record and the model, and leaves the fail-safe clear."""
    workpieces = [workpiece_of(content) for content in bays]
    await warehouse.attestor.latch("restocking")
    await warehouse.sim.restock(workpieces)
    await warehouse.panel.reconcile(dict(zip(BAYS, workpieces, strict=True)))
    await warehouse.reset()
