"""The emulator process."""

import zmq

from transceiver.radio.emulated.wire import MAX_SAMPLES
from transceiver.settings.schema import Settings
from transceiver.support import signals, sockets
from transceiver.support.addresses import emulator_address


class EmulatorRun:
    """Listens at once, so that its `address` is known before the slow imports are done."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        address = emulator_address(settings.radio.device)
        sockets.require_private(
            address, settings.control.insecure, "The emulator has no keys, so keep it on 127.0.0.1."
        )
        self._socket = sockets.open_socket(zmq.ROUTER, 8 * MAX_SAMPLES)
        self.address = sockets.bind(self._socket, address, "radio", "--radio emulator:HOST:PORT")

    def run(self) -> None:
        """Serve one run of a BS and a UE. Raises LinkError if they do not come, or vanish."""
        from transceiver.emulator.server import Emulator

        with self._socket:
            emulator = Emulator(self._socket, self._settings)
            with signals.deferred():
                emulator.serve()
