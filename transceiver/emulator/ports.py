"""The emulated radios of one session, in lock-step or on the wall clock.

One rule serves both clocks. A read is answered once the radios that it hears can no longer change it: each
has written past the read's end, or its own time has got there. In lock-step a radio's time is the end
of its latest read, so of all blocked reads the earliest can always be answered.

Writes may be taken late, but always before the writer's next read and before the wall clock settles a read.

A link with one user ends when either radio does. With several it lasts as long as the BS, and UEs come and go.
"""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

import msgspec
import numpy as np
from msgspec.structs import replace

from transceiver.dsp.arrays import Array
from transceiver.emulator.air import Air
from transceiver.emulator.channel.users import check_users
from transceiver.emulator.frontend import Frontend
from transceiver.emulator.noise import session_seed
from transceiver.emulator.route import LOOKAHEAD
from transceiver.radio.base import Event, Gap, Late, RadioInfo, Tuning
from transceiver.radio.emulated import wire
from transceiver.settings.schema import Settings, with_redraw
from transceiver.support.errors import InputError

_BUFFER_S = 1.0
# Up to here a float holds every count.
_MAX_COUNT = 2**53
_TOO_FAR = f"a count must be within ±{_MAX_COUNT}."
# One of several UEs may hold up the BS for this share of run.timeout. The others' reads must not time out meanwhile.
_HANG = 0.4


@dataclass(eq=False, slots=True)
class _Port:
    """One open radio. Times are true ones, in nominal samples, but `heard_at` is by `time.monotonic`.

    `read_from` and `read_to` are the ends of its latest read. `peers` are the radios that it hears, once opened.
    `written_to` is the end of its latest burst, and `sent_to` the same on its own clock.
    `dropped_to` is the transmit count at which the next part of a burst that has come late would begin.
    """

    identity: bytes
    frontend: Frontend
    now: float
    read_from: float
    read_to: float = -math.inf
    written_to: float = -math.inf
    sent_to: float = -math.inf
    received_to: float = -math.inf
    dropped_to: int | None = None
    pending: wire.Read | None = None
    events: list[Event] = field(default_factory=list)
    closed: wire.Close | None = None
    heard_at: float = field(default_factory=time.monotonic)
    peers: list["_Port"] = field(default_factory=list, repr=False)

    def arrival(self, count: int) -> float:
        """When the sample with this receive count is at the antenna."""
        return self.frontend.crystal.time(self.frontend.rx.clock(count))

    def reachable(self, now: float) -> float:
        """The first time at which a burst that is written at `now` can be on the air."""
        return now + max(self.frontend.latency, LOOKAHEAD + 1)


class Ports:
    """Made from the first radio's request to open. A request that cannot be met raises ValueError.

    Attributes:
        last_request: when the last request came, by `time.monotonic`.
        has_short_deadlines: whether a read has too little time to wait while the writes before it are worked off.
    """

    def __init__(self, settings: Settings, first: wire.Open) -> None:
        self._session, seed = first.session, session_seed(settings.run.seed, first.session.number)
        self._settings = replace(
            settings, run=replace(settings.run, seed=seed), channel=with_redraw(settings.channel, first.tuning.cycles)
        )
        self._air = Air(self._settings, first.tuning)
        self._ports: dict[str, _Port] = {}
        self._by_identity: dict[bytes, _Port] = {}
        self._dropped: dict[bytes, str] = {}
        self._has_several_users, self._is_realtime = first.tuning.users > 1, settings.run.realtime
        self.has_short_deadlines = self._is_realtime and first.tuning.cycles
        self._rate, self._any_closed = first.tuning.sample_rate, False
        # On the wall clock, every write that was made before this time has been taken.
        self._taken_to = 0.0
        # On Windows `monotonic` may tick only every 16 ms, which is too coarse for the air.
        self._epoch, self.last_request = time.perf_counter(), time.monotonic()

    @property
    def is_ending(self) -> bool:
        """Whether a radio has closed that the session cannot do without."""
        return any(port.closed for port in self._essential())

    @property
    def is_over(self) -> bool:
        """Whether such a radio has closed for good, and the others have closed too or died."""
        if not (self._any_closed and any(port.closed and not port.closed.for_now for port in self._essential())):
            return False
        silent = time.monotonic() - self.last_request > self._settings.run.timeout
        return silent or all(port.closed for port in self._ports.values())

    @property
    def connections(self) -> list[bytes]:
        """Those of which it matters whether they are still there. A link of one user has none."""
        return [port.identity for port in self._ports.values() if not port.closed and self._has_several_users]

    @property
    def next_answer_s(self) -> float:
        """When the wall clock alone lets a read be answered, by `time.perf_counter`. Infinite if it does not."""
        if not self._is_realtime:
            return math.inf
        times = [self._settles_at(port) for port in self._ports.values() if port.pending]
        # Rounding must not leave the clock just short of it.
        return self._epoch + (min(times, default=math.inf) + 1) / self._rate

    def nothing_came_until(self, time_s: float) -> None:
        """No request was waiting at this time, by `time.perf_counter`.

        Only this moves the wall clock on for the reads, so that a stall of the emulator makes no write late.
        """
        self._taken_to = (time_s - self._epoch) * self._rate * self._is_realtime

    def knows(self, identity: bytes) -> bool:
        """Whether a radio was opened over this connection."""
        return identity in self._by_identity

    def has_room_for(self, request: wire.Open) -> bool:
        """The BS decides who is which user, so a UE that it has let in takes the place of the last of that name."""
        may_return = self._has_several_users and request.role != "bs"
        return request.session == self._session and (may_return or request.role not in self._ports)

    def take(self, identity: bytes, request: wire.Read | wire.Gains | wire.Close) -> None:
        """A request from a connection that it knows."""
        if isinstance(request, wire.Close) and identity in self._dropped:
            # A connection can be found closed before its last message has been read.
            self._by_identity[identity].closed, self._any_closed = request, True
        port = self._heard_from(identity)
        if isinstance(request, wire.Read):
            if abs(request.start) > _MAX_COUNT:
                raise InputError(_TOO_FAR)
            if not 0 < request.count <= (most := wire.MAX_SAMPLES // port.frontend.tuning.antennas):
                raise InputError(f"a read must have 1 to {most} samples.")
            port.pending, port.read_from = request, port.arrival(request.start)
            port.read_to = port.arrival(request.start + request.count)
            port.now = max(port.now, port.read_to + port.frontend.latency)
        elif isinstance(request, wire.Gains):
            port.frontend.tx_gain, port.frontend.rx_gain = request.tx_gain, request.rx_gain
        else:
            port.closed, port.pending, self._any_closed = request, None, True

    def write(self, identity: bytes, writes: Iterable[tuple[wire.Write, Array]]) -> None:
        """The same for bursts, or parts of them, with their samples."""
        port = self._heard_from(identity)
        radio, received = port.frontend, max([peer.received_to for peer in port.peers], default=-math.inf)
        clock_of, antennas = radio.tx.clock, len(radio.antennas)
        earliest = radio.crystal.clock(max(port.reachable(port.now), received))
        for request, samples in writes:
            start, rows = request.start, samples.reshape(antennas, -1)
            if abs(start) > _MAX_COUNT:
                raise InputError(_TOO_FAR)
            if self._is_realtime:
                earliest = radio.crystal.clock(max(port.reachable(request.made_s * self._rate), received))
            end = start + rows.shape[1]
            if start != port.dropped_to and (end == start or clock_of(start) >= max(earliest, port.sent_to)):
                port.sent_to, port.dropped_to = clock_of(end) if end > start else port.sent_to, None
                self._air.send_rows(radio, start, rows, request.more)
                continue
            if start != port.dropped_to:
                port.events.append(Late(start))
            port.dropped_to = end if request.more else None
            self._air.send_rows(radio, start, rows[:, :0], more=False)
        if port.sent_to > -math.inf:
            port.written_to = radio.crystal.time(port.sent_to) - 0.5

    def held_up_by(self, notice: wire.StillCompiling) -> list[bytes]:
        """The connections whose reads wait for a radio's process that is compiling, if it is one of this session."""
        if notice.session != self._session.name:
            return []
        self.last_request = time.monotonic()
        for port in self._ports.values():
            port.heard_at = self.last_request
        return [port.identity for port in self._ports.values() if port.pending]

    def disconnect(self, identity: bytes) -> None:
        """This connection has closed, so its process has died."""
        for port in self._ports.values():
            if port.identity == identity and self._has_several_users and not port.closed:
                self._drop(port, "this radio's connection has been lost.")

    def drop_hung(self) -> None:
        """Go on without each of several UEs that has kept the BS's read waiting for too long."""
        bs, limit_s = self._ports.get("bs"), _HANG * self._settings.run.timeout
        if not (self._has_several_users and bs and bs.pending) or self._is_realtime:
            return
        for port in self._unsettled(bs):
            if not port.pending and time.monotonic() - max(port.heard_at, bs.heard_at) > limit_s:
                self._drop(port, f"this radio held up the others for {limit_s:.3g} s, and they went on without it.")

    def answers(self, room: Callable[[bytes], Array | None]) -> Iterator[tuple[bytes, wire.Samples, Array]]:
        """The reads that can be answered now, each with its connection. `room` says where to make its samples."""
        for port in self._ports.values():
            if port.pending and self._settles_at(port) <= self._taken_to:
                yield port.identity, *self._answer(port, port.pending, room(port.identity))

    def open(self, identity: bytes, request: wire.Open) -> wire.Opened:
        """Add a radio that there is room for."""
        self._check(request)
        if request.role == "bs" and request.tuning.antennas != self._air.tuning.antennas:
            self._take_antennas_from(request.tuning)
        frontend, now = self._air.tune(request.role, request.tuning), self._wall()
        if self._has_several_users and (bs := self._ports.get("bs")):
            now = now if self._is_realtime else bs.now
        if earlier := self._ports.get(request.role):
            self._drop(earlier, "another radio has taken this one's place.")
        port = self._ports[request.role] = _Port(identity, frontend, now, now - frontend.latency)
        self._by_identity[identity], self.last_request = port, time.monotonic()
        for name, each in self._ports.items():
            each.peers = [self._ports[peer] for peer in self._air.peers(name) if peer in self._ports]
        settings = self._settings
        details = {
            "ppm": frontend.crystal.ppm,
            "stream_offset": frontend.stream_offset,
            "faults": self._air.faults._asdict(),
            "seed": settings.run.seed,
            "settings": msgspec.to_builtins({"channel": settings.channel, "frontend": settings.frontend}),
        }
        info = RadioInfo(
            "emulated",
            frontend.serial,
            self._air.faults.timestamps,
            not settings.run.realtime,
            frontend.tx_gain,
            frontend.rx_gain,
            details,
        )
        return wire.Opened(info, self._counters(port))

    def _check(self, request: wire.Open) -> None:
        tuning = request.tuning
        if _shared(tuning) != _shared(self._air.tuning):
            raise InputError("the radios ask for different rates, frequencies, frames or numbers of users.")
        if request.role not in self._air.radios:
            raise InputError(f"this link has no radio {request.role[:20]!r}, only {', '.join(self._air.radios)}.")
        if request.role != "bs" and tuning.antennas != 1:
            raise InputError(f"a UE has one antenna, and this one asks for {tuning.antennas}.")
        # Settings that impose a channel are the BS's own, and it has checked them.
        if request.role == "bs" and self._settings.radio.impose_channel is None:
            check_users(self._settings, None, tuning.antennas, tuning.users)

    def _take_antennas_from(self, tuning: Tuning) -> None:
        """A UE came first, and could not say how many the BS has. The same seed gives it the same radio again."""
        self._air = Air(self._settings, tuning)
        for name, port in self._ports.items():
            gains = replace(tuning, tx_gain=port.frontend.tx_gain, rx_gain=port.frontend.rx_gain)
            port.frontend = self._air.tune(name, gains)

    def _essential(self) -> list[_Port]:
        bs = self._ports.get("bs")
        return [bs] if bs and self._has_several_users else list(self._ports.values())

    def _drop(self, port: _Port, reason: str) -> None:
        """It no longer holds time, and whatever it asks is refused for this reason."""
        port.closed, port.pending, self._dropped[port.identity] = wire.Close(for_now=True), None, reason

    def _heard_from(self, identity: bytes) -> _Port:
        """Raises InputError unless its radio is still open."""
        if identity in self._dropped:
            raise InputError(self._dropped[identity])
        port = self._by_identity[identity]
        self.last_request = port.heard_at = time.monotonic()
        if port.closed:
            raise InputError("this radio has been closed.")
        return port

    def _settles_at(self, port: _Port) -> float:
        """The wall clock at which nothing can change its read any more. In lock-step that is at once, or never."""
        unsettled, is_complete = self._unsettled(port), len(port.peers) == len(self._air.peers(port.frontend.name))
        if self._is_realtime:
            times = [port.read_to + LOOKAHEAD - peer.reachable(0.0) for peer in unsettled]
            return max(times, default=-math.inf) if is_complete else max([port.read_to, *times])
        # One of several UEs begins at the BS's present time whenever it comes. Any other radio begins at time 0.
        may_go_on = is_complete or (self._has_several_users and port.frontend.name == "bs")
        return -math.inf if may_go_on and not unsettled else math.inf

    def _unsettled(self, port: _Port) -> list[_Port]:
        """The open radios that have not written past its read, nor in lock-step read so far."""
        end = port.read_to + LOOKAHEAD
        return [
            peer
            for peer in port.peers
            if peer.written_to < end and not peer.closed and (self._is_realtime or peer.reachable(peer.now) < end)
        ]

    def _answer(self, port: _Port, read: wire.Read, room: Array | None) -> tuple[wire.Samples, Array]:
        oldest = self._wall() - _BUFFER_S * self._rate - read.count if self._is_realtime else -math.inf
        ahead = 0
        if port.read_from < oldest:
            port.events.append(Gap(read.start, read.count))
            size = port.frontend.tuning.antennas * read.count
            samples = np.empty(size, np.complex64) if room is None else room[:size]
            samples[:] = 0
        else:
            ahead = self._ahead(port, read)
            samples = self._air.receive(port.frontend.name, read.start, read.count + ahead, room)
        reply = wire.Samples(self._counters(port), port.events)
        port.pending, port.events, port.received_to = None, [], port.read_to + ahead
        self._air.forget(max(min([each.read_from for each in self._ports.values() if not each.closed]), oldest))
        return reply, samples

    def _ahead(self, port: _Port, read: wire.Read) -> int:
        """How many more samples to give. With cycles the BS reads often, and these spare it most of its requests.

        They end where it or a UE could still send something, as a radio hears its own transmitter too.
        """
        radio, tuning, end = port.frontend, self._air.tuning, read.start + read.count
        if not (tuning.cycles and radio.name == "bs" and len(port.peers) == tuning.users):
            return 0
        # It writes nothing while it waits. So on the wall clock, one that has fallen behind catches up in one request.
        own_to = max(port.written_to, self._wall()) if self._is_realtime else port.written_to
        final_to = min([own_to, *(peer.written_to for peer in port.peers)])
        most = min(tuning.frame_samples, wire.MAX_SAMPLES // tuning.antennas - read.count)
        ahead = int(min(max(0.99 * (final_to - port.read_to) - LOOKAHEAD, 0), most))
        sent_from = radio.tx.count(radio.rx.clock(end)) - 1
        is_even = radio.rx.is_even(end - 1, ahead + 1) and radio.tx.is_even(
            sent_from, ahead + 2 * radio.latency + LOOKAHEAD + 4
        )
        return ahead if is_even else 0

    def _wall(self) -> float:
        """The wall clock in nominal samples, and 0 in lock-step."""
        return (time.perf_counter() - self._epoch) * self._rate * self._is_realtime

    def _counters(self, port: _Port) -> wire.CounterReading:
        radio = port.frontend
        received = radio.rx.count(radio.crystal.clock(port.now - radio.latency) - 1e-3)
        return wire.CounterReading(
            received,
            radio.tx.count(radio.crystal.clock(port.reachable(port.now)) + 1),
            port.now / radio.tuning.sample_rate,
            time.perf_counter() - self._epoch,
        )


def _shared(tuning: Tuning) -> Tuning:
    """What all the radios of a link have in common."""
    return replace(tuning, tx_gain=None, rx_gain=None, antennas=1)
