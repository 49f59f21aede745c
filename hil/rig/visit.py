"""One test's time on the rig: how it found the machine, what it is blamed for, and the clearing up."""

from attestation.errors import UserError
from hil.rig import service
from hil.rig.api import Rig
from hil.rig.plots import signal_plot
from hil.rig.results import Evidence
from hil.rig.session import Session
from hil.rig.stock import planned_way_back, way_back


class Visit:
    def __init__(self, session: Session) -> None:
        self.evidence = Evidence()
        self.rig = Rig(session, self.evidence)
        self._session = session
        self._found = self.rig.status()
        self._plant = session.plant()
        if trouble := self._found.failsafe or self._found.driver.problem:
            self._take_out_of_service(trouble)
        if session.tap:
            session.tap.restart()

    def complaints(self) -> list[str]:
        """What fails a test whose own assertions held."""
        found = [
            f"{measurement.name} is {measurement.reading}; the limit is {measurement.limits}"
            for measurement in self.evidence.measurements
            if not measurement.ok
        ]
        before, now = self._plant, self._session.plant()
        if before and now and not self.rig.allow_collisions:
            count = now.collisions + now.drops - before.collisions - before.drops
            found += [f"in the plant at {incident}" for incident in now.incidents[-count:]] if count else []
        return found

    def end(self) -> None:
        """Raises `UserError` if the machine cannot be left as it was found."""
        session = self._session
        try:
            session.line.halt()
            self._plot()
            if not session.line.interrupted:
                self._clear_up()
        except Exception as error:
            self._take_out_of_service(str(error) or repr(error))
            raise
        finally:
            # Clearing up moves the machine too, and it may have failed or been interrupted.
            session.line.halt()
            if session.line.interrupted and session.allow_motion:
                self._take_out_of_service("the run was interrupted, so nothing was put back")

    def _plot(self) -> None:
        if tap := self._session.tap:
            try:
                tap.catch_up()
            except UserError as error:
                self.evidence.warnings.append(f"the plot is cut short: {error}")
            self.evidence.plot = signal_plot(list(tap.samples))

    def _clear_up(self) -> None:
        session, rig, found = self._session, self.rig, self._found
        status = rig.status()
        if not session.target.is_hardware:
            plant = status.plant
            is_untouched = plant and not (plant.faults or plant.vacant) and plant.bays == found.bays
            if status.failsafe or status.bays != found.bays or not is_untouched:
                service.restock(session, found.driver.workpieces)
        elif session.allow_motion and not session.out_of_service:
            if status.failsafe:
                service.reset(session)
            find_way = planned_way_back if session.target.is_planned else way_back
            for operation, color in find_way(rig.stock, found.bays):
                (rig.store if operation == "store" else rig.retrieve)(color)
            if rig.status().driver.waiting and not found.driver.waiting:
                # A single move first returns that container to its bay.
                rig.home()
                service.release(session)

    def _take_out_of_service(self, cause: str) -> None:
        session = self._session
        if session.target.is_hardware and not session.out_of_service:
            session.out_of_service = (
                f"the machine needs a person ({cause.splitlines()[0]}); "
                "start `hbw up` on its state_dir, then use `hbw reconcile` and `hbw reset`"
            )
            session.line.warn(session.out_of_service)
