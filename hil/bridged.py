"""A simulated 24 V machine behind the driver's bridge, for all that works a TXT in lock step."""

from collections.abc import Sequence

from drivers.terminals.bridge import Bridge
from sim.machine import Machine
from sim.plant import EMPTY_RACK
from sim.terminals import Terminals, with_24v_times
from warehouse.config.driver import DriverConfig
from warehouse.config.sim import SimConfig
from warehouse.config.terminals import EVERY_MOTOR, TerminalsConfig
from warehouse.geometry import DEFAULT_CALIBRATION, Calibration
from warehouse.machine_file import MODELS
from warehouse.txt.firmware import Reply, Request
from warehouse.vocabulary import Workpiece
from warehouse.wiring import CYCLE_SECONDS

POWERED = TerminalsConfig(powered=EVERY_MOTOR)


class BridgedMachine(Machine):
    def __init__(
        self,
        config: SimConfig | None = None,
        workpieces: Sequence[Workpiece | None] = EMPTY_RACK,
        settings: TerminalsConfig = POWERED,
        exchange_cycles: int = 1,
    ) -> None:
        """`settings` are the driver's, and may be wrong. A write arrives in the middle of its exchange."""
        watchdog = {"watchdog_seconds": settings.watchdog_seconds}
        super().__init__(with_24v_times((config or SimConfig()).model_copy(update=watchdog)), workpieces)
        self.rebuild(MODELS["24v"])
        self.terminals, self.settings = Terminals(self), settings
        self._exchange_cycles = exchange_cycles
        self.start_online()

    def start_online(self) -> bool:
        self.bridge, self._read_at = Bridge(self.settings, self.terminals.reading), self.plant.cycles
        return super().start_online()

    def run_on(self) -> None:
        self.terminals.run_on()

    def exchange(self, request: Request) -> Reply | None:
        if not (self.txt.online and self.reachable):
            self.run_on()
            return None
        seconds, self._read_at = (self.plant.cycles - self._read_at or 1) * CYCLE_SECONDS, self.plant.cycles
        reply, cycles = self.bridge.sense(self.terminals.reading, seconds), self._exchange_cycles
        drive = self.bridge.drive(request)
        cycles += self.effects.delay_cycles()
        for cycle in range(cycles):
            if cycle == cycles // 2:
                self.terminals.drive = drive
                self.terminals.feed_watchdog()
            self.run_on()
        return reply


def calibration_of(machine: Machine) -> Calibration:
    return MODELS["24v"] if isinstance(machine, BridgedMachine) else DEFAULT_CALIBRATION


def config_for(machine: Machine, config: DriverConfig | None = None) -> DriverConfig:
    keys = config.model_dump(exclude_unset=True) if config else {}
    if isinstance(machine, BridgedMachine):
        keys |= {"backend": "modbus", "terminals": machine.settings}
    return DriverConfig.model_validate(keys)


MACHINES: dict[str, type[Machine]] = {"default": Machine, "24v": BridgedMachine}
