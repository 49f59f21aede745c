"""The stack's status in the factory's words."""

from warehouse.client import Status
from warehouse.driver_status import DriverStatus
from warehouse.vendor.messages import Lamp, Piece, Stock, WarehouseState
from warehouse.vocabulary import BAYS


def state_of(status: Status | None, error: str | None, *, has_requests: bool) -> WarehouseState:
    """`status` is None while the stack cannot be asked. `error` is the gateway's own."""
    if status is None:
        return WarehouseState(code=Lamp.ERROR, description="the attestor or the driver is not running")
    driver = status.driver
    if driver.fault and driver.fault.code == "calibrating":
        return WarehouseState(code=Lamp.CALIBRATING, description=driver.fault.message)
    if problem := status.failsafe or driver.problem or error:
        return WarehouseState(code=Lamp.ERROR, description=problem)
    if driver.job:
        description = f"{driver.job.task}, {driver.job.bay}"
        return WarehouseState(code=Lamp.BUSY, active=1, description=description)
    if status.busy or has_requests:
        return WarehouseState(code=Lamp.BUSY, active=1)
    return WarehouseState(code=Lamp.READY)


def stock_of(driver: DriverStatus) -> Stock:
    """An unknown bay is shown as a workpiece of type NONE, never as empty."""
    pieces = {
        bay: Piece() if content == "unknown" else Piece.of(workpiece) if workpiece else None
        for bay, content, workpiece in zip(BAYS, driver.bays, driver.workpieces, strict=True)
    }
    return Stock.of(pieces)
