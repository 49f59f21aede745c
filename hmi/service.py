"""The HMI's process: the web server, and the tasks that run beside it."""

import asyncio
import contextlib
import importlib
import logging
from collections.abc import Iterator

import uvicorn
from fastapi import FastAPI

from attestation.net.address import TcpAddress
from attestation.net.endpoint import listening_socket
from attestation.net.rpc import until_signalled
from hmi.hand import Hand
from hmi.tasks import keep_running
from warehouse.client import Warehouse
from warehouse.site import Site


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield


async def serve(site: Site, lab: bool) -> None:
    settings = site.config.hmi
    app = FastAPI()
    app.get("/healthz")(lambda: {"status": "ok"})
    server = _Server(uvicorn.Config(app, log_config=None, log_level="warning", lifespan="off"))
    with (
        Warehouse(site, "hmi") as warehouse,
        listening_socket(TcpAddress(settings.host, settings.port)) as sock,
    ):
        async with asyncio.TaskGroup() as group:
            group.create_task(server.serve([sock]))
            helpers = []
            if warehouse.sim and settings.automatic_handover:
                helpers.append(group.create_task(Hand(warehouse, warehouse.sim).run()))
            if site.config.factory.broker and site.config.driver.backend == "txt":
                gateway = importlib.import_module("hmi.factory.gateway")
                notify = logging.getLogger(__name__).warning
                task = keep_running("the factory gateway", lambda: gateway.run(warehouse, notify), notify)
                helpers.append(group.create_task(task))
            await until_signalled()
            server.should_exit = True
            for helper in helpers:
                helper.cancel()
