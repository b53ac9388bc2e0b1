"""The emulator process."""

from collections.abc import Callable
from contextlib import nullcontext

import zmq

from transceiver.radio.emulated.wire import MAX_SAMPLES
from transceiver.settings.schema import Settings
from transceiver.support import signals, sockets
from transceiver.support.addresses import emulator_address
from transceiver.support.priority import real_time_priority


def run_emulator(settings: Settings, on_listening: Callable[[str], None]) -> None:
    """Serve one run of a BS and its UEs. Raises LinkError if they do not come, or vanish.

    `on_listening` gets the address before the slow imports are done.
    """
    address = emulator_address(settings.radio.device)
    sockets.require_private(address, settings.control.insecure, "The emulator has no keys, so keep it on 127.0.0.1.")
    with sockets.open_socket(zmq.ROUTER, 8 * MAX_SAMPLES) as socket:
        on_listening(sockets.bind(socket, address, "radio", "--radio emulator:HOST:PORT").removeprefix("tcp://"))
        from transceiver.emulator.server import Emulator

        emulator = Emulator(socket, settings)
        asks = settings.run.realtime and settings.run.priority
        with signals.deferred(), real_time_priority("emulator") if asks else nullcontext() as emulator.priority:
            emulator.serve()
