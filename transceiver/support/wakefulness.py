"""Keeps the host's cores out of their deep idle states, from which they come back with cold caches."""

import contextlib
import struct
from collections.abc import Iterator
from pathlib import Path

# Linux honours a limit on the time to wake for as long as this stays open, and no longer.
_REQUEST = Path("/dev/cpu_dma_latency")
_IDLE_DRIVER = Path("/sys/devices/system/cpu/cpuidle/current_driver")
# It allows a halt that keeps the caches. But a virtual core that halts at all goes to the hypervisor's other guests.
_WAKE_US, _VIRTUAL_DRIVER = 10, "haltpoll"


@contextlib.contextmanager
def cores_awake() -> Iterator[bool]:
    """Ask for that, and yield whether it was given."""
    with contextlib.ExitStack() as stack:
        try:
            driver = _IDLE_DRIVER.read_text(encoding="ascii").strip()
            request = stack.enter_context(_REQUEST.open("r+b", buffering=0))
            request.write(struct.pack("i", 0 if driver == _VIRTUAL_DRIVER else _WAKE_US))
            # The kernel takes the request even if it has no idle driver to apply it.
            given = driver != "none"
        except OSError:
            given = False
        yield given
