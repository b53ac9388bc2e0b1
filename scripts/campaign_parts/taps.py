"""Relays between the real processes, which watch what passes and can tamper with it."""

import contextlib
import heapq
import itertools
import random
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import zmq
from msgspec.structs import replace

from transceiver.link.control import messages
from transceiver.phy.config import PhyConfig
from transceiver.radio.emulated import wire

Frames = list[bytes]
# A burst's mean power may exceed the set level by this much: it is a mean over few symbols.
_MAX_POWER = 10 ** (1 / 10)


class Relay:
    """Listens on `address` and gives each client its own connection to `upstream`.

    A closed connection is not passed on, so the far end meets a dead peer as silence.
    """

    def __init__(self, upstream: str) -> None:
        self._context, self._upstream = zmq.Context(), upstream
        self._context.linger, self._context.reconnect_ivl = 0, 20
        self._front = self._context.socket(zmq.ROUTER)
        self.address = f"127.0.0.1:{self._front.bind_to_random_port('tcp://127.0.0.1')}"
        self._backs: dict[bytes, zmq.Socket[bytes]] = {}
        self._held: list[tuple[float, int, bytes, bool, Frames]] = []
        self._order, self._running = itertools.count(), True
        self._thread = threading.Thread(target=self._work)
        self._thread.start()

    def close(self) -> None:
        self._running = False
        self._thread.join()
        self._context.destroy()

    def passes(self, client: bytes, upward: bool, frames: Frames) -> list[tuple[float, Frames]]:
        """What is sent on in place of `frames`, each after a delay in seconds."""
        raise NotImplementedError

    def _work(self) -> None:
        poller = zmq.Poller()
        poller.register(self._front, zmq.POLLIN)
        while self._running:
            for socket, _ in poller.poll(5):
                frames = socket.recv_multipart()
                if upward := socket is self._front:
                    client = frames.pop(0)
                else:
                    client = next(name for name, back in self._backs.items() if back is socket)
                if client not in self._backs:
                    self._backs[client] = back = self._context.socket(zmq.DEALER)
                    back.connect(f"tcp://{self._upstream}")
                    poller.register(back, zmq.POLLIN)
                for delay_s, passed in self.passes(client, upward, frames):
                    heapq.heappush(self._held, (time.monotonic() + delay_s, next(self._order), client, upward, passed))
            while self._held and self._held[0][0] <= time.monotonic():
                _, _, client, upward, frames = heapq.heappop(self._held)
                with contextlib.suppress(zmq.Again):
                    if upward:
                        self._backs[client].send_multipart(frames, zmq.NOBLOCK)
                    else:
                        self._front.send_multipart([client, *frames], zmq.NOBLOCK)


class ControlTap(Relay):
    """Between the UE and the BS. It does `harm` to a `share` of the messages, and counts them in `harmed`."""

    def __init__(self, upstream: str, seed: int) -> None:
        self._rng, self._session = random.Random(seed), 0
        self._present: list[tuple[bool, Frames]] = []
        self._stale: deque[tuple[bool, Frames]] = deque(maxlen=500)
        self.harm, self.share, self.harmed = "", 0.0, 0
        super().__init__(upstream)

    def passes(self, client: bytes, upward: bool, frames: Frames) -> list[tuple[float, Frames]]:
        self._remember(upward, frames)
        rng, harm = self._rng, self.harm
        if not harm or rng.random() >= self.share:
            return [(0, frames)]
        stale = [old for direction, old in self._stale if direction == upward]
        self.harmed += harm != "stale" or bool(stale)
        if harm == "garble":
            return [(0, [self._garbled(frames[0])])]
        return {
            "drop": [],
            "delay": [(rng.uniform(0, 0.6), frames)],
            "repeat": [(0, frames), (0, frames), (rng.uniform(0, 0.6), frames)],
            "stale": [(0, frames)] + [(0, old) for old in rng.sample(stale, min(len(stale), 2))],
        }[harm]

    def _remember(self, upward: bool, frames: Frames) -> None:
        decoded = messages.decode(frames[0])
        assert decoded is not None
        session, message = decoded
        if isinstance(message, messages.Welcome) and session != self._session:
            self._stale.extend(self._present[:20] + self._present[-40:])
            self._session, self._present = session, []
        if session == self._session and session:
            self._present.append((upward, frames))
            del self._present[20:-40]

    def _garbled(self, data: bytes) -> bytes:
        changed, at = bytearray(data), self._rng.randrange(len(data))
        changed[at] ^= 1 << self._rng.randrange(8)
        return self._rng.choice([bytes(changed)] * 4 + [data[:at], self._rng.randbytes(at)])


@dataclass
class Antenna:
    """One radio, from when it asked to be opened. `parts` are those of a burst that has not ended yet."""

    role: str
    downlinks: int = 0
    reads: int = 0
    parts: bytes = b""
    began: float | None = None
    closed: float | None = None

    @property
    def open_s(self) -> float:
        """Since its first burst."""
        return (self.closed or time.monotonic()) - self.began if self.began else 0.0


class RadioTap(Relay):
    """Between both radios and the emulator. It checks every burst, and `tamper` may change what a role receives.

    Attributes:
        breaches: each burst that no radio should have been given.
    """

    def __init__(self, upstream: str, config: PhyConfig) -> None:
        self._level = config.level
        self._downlink_samples = config.downlink.length * config.oversampling
        self._antennas: dict[bytes, Antenna] = {}
        self.tamper: dict[str, Callable[[np.ndarray], np.ndarray]] = {}
        self.breaches: list[str] = []
        super().__init__(upstream)

    def antennas(self, role: str) -> list[Antenna]:
        """Oldest first."""
        return [antenna for antenna in list(self._antennas.values()) if antenna.role == role]

    def passes(self, client: bytes, upward: bool, frames: Frames) -> list[tuple[float, Frames]]:
        if upward:
            self._see(client, request := wire.decode_request(frames[0]), frames)
            if isinstance(request, wire.Open):
                # As if from another host, so that the samples come this way.
                frames = [wire.encode(replace(request, invitation=0))]
        elif len(frames) > 1:
            antenna = self._antennas[client]
            antenna.reads += 1
            if tamper := self.tamper.get(antenna.role):
                frames = [frames[0], tamper(np.frombuffer(frames[1], np.complex64)).astype(np.complex64).tobytes()]
        return [(0, frames)]

    def _see(self, client: bytes, request: wire.Request, frames: Frames) -> None:
        if isinstance(request, wire.StillCompiling):
            return
        if isinstance(request, wire.Open):
            self._antennas.setdefault(client, Antenna(request.role))
            return
        antenna = self._antennas[client]
        if isinstance(request, wire.Close):
            antenna.closed = time.monotonic()
        elif isinstance(request, wire.Write):
            antenna.began = antenna.began or time.monotonic()
            burst = antenna.parts + frames[1]
            antenna.parts = burst if request.more else b""
            if request.more or not burst:
                return
            values = np.frombuffer(burst, np.float32)
            antenna.downlinks += antenna.role == "bs" and len(values) // 2 > self._downlink_samples
            peak, power = np.abs(values).max(), 2 * np.mean(values**2) / self._level**2
            if not (peak <= 1 and power <= _MAX_POWER):
                self.breaches.append(f"the {antenna.role} sent a burst with peak {peak:.3g} and power {power:.3g}")
