"""Keeps the HMI's background tasks alive."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from typing import NoReturn

from attestation.errors import UserError

log = logging.getLogger(__name__)

FIRST_PAUSE_SECONDS = 1.0
LONGEST_PAUSE_SECONDS = 30.0


async def keep_running(
    name: str, run: Callable[[], Awaitable[object]], notify: Callable[[str], None]
) -> NoReturn:
    """A task that ends is reported and started again. It must not take the page, and its stop, with it."""
    pause = FIRST_PAUSE_SECONDS
    while True:
        try:
            await run()
            cause = "it ended by itself"
        except UserError as error:
            cause = str(error)
        except Exception as error:
            log.exception("%s failed", name)
            cause = repr(error)
        notify(f"{name} stopped and is started again: {cause}")
        await asyncio.sleep(pause)
        pause = min(2 * pause, LONGEST_PAUSE_SECONDS)
