"""The HMI's process: the web server, and the tasks that run beside it."""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable, Iterator

import uvicorn

from attestation.locking import exclusively
from attestation.net.address import TcpAddress, is_loopback
from attestation.net.endpoint import listening_socket
from attestation.net.rpc import until_signalled
from hmi import preflight
from hmi.api.app import create_app
from hmi.api.common import Parts
from hmi.api.draining import Draining
from hmi.console import Console
from hmi.guards import Buckets
from hmi.hand import Hand
from hmi.live import Live
from hmi.logins import Logins
from hmi.tasks import keep_running
from warehouse.client import Warehouse
from warehouse.config.hmi import HmiConfig
from warehouse.site import Site

log = logging.getLogger(__name__)

# From one address: this many wrong passwords in a row, and then one in ten seconds.
LOGIN_BURST = 10
LOGINS_PER_SECOND = 0.1
SHUTDOWN_SECONDS = 2
# A broker that is away keeps the page, and its stop, waiting no longer than this.
BROKER_SECONDS = 1.5


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield


async def serve(site: Site, lab: bool) -> None:
    """`lab` says that the simulator is the one that our own `hbw up` started."""
    preflight.check(site)
    settings = site.config.hmi
    with (
        exclusively(site.folder("hmi"), "an HMI"),
        Warehouse(site, "hmi") as warehouse,
        contextlib.closing(Console(warehouse, lab)) as console,
        listening_socket(TcpAddress(settings.host, settings.port)) as sock,
    ):
        settings = settings.model_copy(update={"port": sock.getsockname()[1]})
        log.info("the page is at %s://%s", settings.scheme, TcpAddress(settings.host, settings.port))
        if settings.scheme == "http" and not is_loopback(settings.host):
            log.warning("passwords cross the network in the clear; set hmi.tls_certificate and hmi.tls_key")
        parts = Parts(settings, console, Logins(site), Live(console), Buckets(LOGINS_PER_SECOND, LOGIN_BURST))
        app = Draining(create_app(parts))
        server = _server(app, settings)
        async with asyncio.TaskGroup() as group:
            signalled = group.create_task(until_signalled())
            helpers = [group.create_task(keep_running(*job, console.notify)) for job in _background(parts)]
            await _until_on_the_broker(console)
            serving = group.create_task(server.serve([sock]))
            await signalled
            app.drain()
            server.should_exit = True
            await serving
            for task in helpers:
                task.cancel()


async def _until_on_the_broker(console: Console) -> None:
    """Whoever finds the page served can send a command to the broker, and it is heard."""
    if console.has_gateway:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(BROKER_SECONDS):
                while not (factory := console.factory()) or factory.problem:
                    await asyncio.sleep(0.01)


def _server(app: Draining, settings: HmiConfig) -> uvicorn.Server:
    tls = preflight.tls_context(settings)
    config = uvicorn.Config(
        app,
        log_config=None,
        log_level="error",
        access_log=False,
        lifespan="off",
        server_header=False,
        # A client could name any address in them, and so escape the rate limits.
        proxy_headers=False,
        ws="websockets-sansio",
        ws_max_size=64,
        # Compressing for each page would cost more than all the rest.
        ws_per_message_deflate=False,
        ssl_context_factory=(lambda *_: tls) if tls else None,
        timeout_graceful_shutdown=SHUTDOWN_SECONDS,
    )
    return _Server(config)


def _background(parts: Parts) -> Iterator[tuple[str, Callable[[], Awaitable[object]]]]:
    console = parts.console
    warehouse, config = console.warehouse, console.warehouse.site.config
    for feed in console.watcher.feeds:
        yield f"the reader of the {feed.name}", feed.run
    if not warehouse.site.is_guarded:
        yield (
            "the accounts of the requests",
            lambda: console.bookkeeper.run(lambda: console.watcher.attestor.status),
        )
    yield "the feed of the pages", parts.live.run
    yield "the writer of the alarms", console.alarm_saver.run
    yield "the writer of the sessions", parts.logins.saver.run
    if warehouse.sim and config.hmi.automatic_handover and not warehouse.site.is_guarded:
        yield "the simulated operator", Hand(warehouse, warehouse.sim).run
    if console.has_gateway:
        yield "the factory gateway", console.run_gateway
