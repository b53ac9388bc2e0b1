"""Keeps a driver's streams running, whatever the link is busy with, and numbers their samples."""

import contextlib
import math
import threading
import time
from collections import Counter, deque

import numpy as np

from transceiver.dsp.arrays import Array, by_antenna
from transceiver.dsp.frontend.full_scale import zero_invalid
from transceiver.radio.base import Event, Gap, Late
from transceiver.radio.driver import BURST_GAP, KERNEL_BUFFERS, USRP_TAIL, Driver, driver_errors, stream_shape
from transceiver.radio.joiner import Joiner
from transceiver.support import signals
from transceiver.support.errors import LinkError
from transceiver.support.priority import RADIO_THREAD

_HISTORY_S = 1.0
_TIMED_BLOCK_S, _COUNTED_BLOCK_S = 2e-3, 6e-3
# How long a timed burst takes to reach the radio. The Pluto's timestamp firmware drops a late one and reports nothing.
_TX_LATENCY_S = {"usrp": 0.5e-3, "pluto": 3e-3, "other": 3e-3}
# SoapyPlutoSDR ignores the timeout of a call, and waits for libiio's own 5 s.
_LONGEST_CALL_S = 6.0
# The time on an underflow can be this many samples before the part that was missing, since filters lie in between.
_UNDERFLOW_EARLY = 64
UNPLUGGED = "Is it still plugged in? If it has power, silence it with `afdm off`."


class Ring:
    """Holds the `size` samples before the count `end`. What was lost or has been overwritten reads as zeros."""

    def __init__(self, size: int, channels: int = 1) -> None:
        self._samples = np.zeros(stream_shape(channels, size), np.complex64)
        self._gaps: deque[tuple[int, int]] = deque()
        self.end = 0

    def put(self, start: int, samples: Array) -> None:
        """Add the samples from the count `start` on, which must not be before `end`."""
        size = self._samples.shape[-1]
        if start > self.end:
            self._gaps.append((self.end, start))
        samples, self.end = samples[..., -size:], start + samples.shape[-1]
        count = samples.shape[-1]
        index = (self.end - count) % size
        head = min(count, size - index)
        self._samples[..., index : index + head] = samples[..., :head]
        self._samples[..., : count - head] = samples[..., head:]
        while self._gaps and self._gaps[0][1] <= self.end - size:
            self._gaps.popleft()

    def take(self, start: int, count: int) -> tuple[Array, list[Gap]]:
        """A copy of samples that are before `end`, and the gaps among them."""
        size, stop = self._samples.shape[-1], start + count
        oldest = min(max(self.end - size, start, 0), stop)
        out = np.zeros((*self._samples.shape[:-1], count), np.complex64)
        kept, index = out[..., oldest - start :], oldest % size
        head = min(stop - oldest, size - index)
        kept[..., :head] = self._samples[..., index : index + head]
        kept[..., head:] = self._samples[..., : stop - oldest - head]
        spans = [(start, oldest), *((max(first, oldest), min(last, stop)) for first, last in self._gaps)]
        gaps = [Gap(first, last - first) for first, last in spans if first < last]
        for gap in gaps:
            out[..., gap.start - start : gap.start - start + gap.count] = 0
        return out, gaps


class _Burst:
    """One that has been written, or is being.

    Attributes:
        starts: the count of each part. While there is `more` to come, the last is that of the next part.
        late: whether a part of it has been reported as late.
    """

    def __init__(self, start: int) -> None:
        self.starts, self.more, self.late = [start], True, False

    def part_at(self, count: float) -> int:
        """The start of the part that this count is in."""
        return max((start for start in self.starts if start <= count), default=self.starts[0])


class Streams:
    """The streaming half of `Radio`. A thread receives without a break, and the first sample has the count 0.

    With timestamps, a burst goes to the radio at once, with its time. Only a USRP gets it in parts, since another
    radio might send a late part at the wrong time. Without timestamps the thread also sends a block for each that it
    receives, with zeros between the bursts, and the two counts differ by milliseconds.
    On a virtual device in lock-step, receiving is what moves time, so the thread goes only as far as is read.

    Read and write within `signals.deferred`. An interruption could otherwise leave the thread's lock held.

    Attributes:
        losses: how often each kind of stream error has happened, and how many samples were lost or cut.
        stale: how many buffered samples still have the old gain after a change.
    """

    def __init__(
        self, driver: Driver, name: str, rate: float, channels: int, longest_read: int, timeout_s: float
    ) -> None:
        self._driver, self._name, self._rate, self._timeout_s = driver, name, rate, timeout_s
        self._remembered = max(int(_HISTORY_S * rate), 2 * longest_read)
        self._channels, self._ring = channels, Ring(self._remembered, channels)
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._run, name=RADIO_THREAD, daemon=True)
        self._stopped = threading.Event()
        self._queued: deque[tuple[int, Array]] = deque()
        self._bursts: deque[_Burst] = deque()
        self._joiner = Joiner(self._write_joined) if driver.timed and driver.identity.family != "usrp" else None
        # The count at which the radio's open burst goes on, and the first at which it can begin another.
        self._open_at: int | None = None
        self._free_from, self._tail = 0, np.zeros(stream_shape(channels, USRP_TAIL), np.complex64)
        self._events: list[Event] = []
        self._wanted = self._fed = self._ahead = self._origin_ns = self.stale = 0
        self._feeding, self._lockstep = False, driver.identity.virtual == "lockstep"
        self._latest_block = 0, 0.0
        self.fault: LinkError | None = None
        self.losses = Counter(dict.fromkeys(("overflows", "underflows", "late_bursts", "lost_samples"), 0))

    def start(self, transmit: bool) -> None:
        """Start the streams, and discard the stale samples in the buffers."""
        driver = self._driver
        seconds = _TIMED_BLOCK_S if driver.timed else _COUNTED_BLOCK_S
        driver.start(1024 * max(round(seconds * self._rate / 1024), 1), transmit)
        self.stale = KERNEL_BUFFERS * driver.block
        discarded = 0
        while discarded < self.stale:
            discarded += self._receive(min(self.stale - discarded, driver.block))[0].shape[-1]
        samples, time_ns = self._receive(driver.block)
        if driver.timed and time_ns is None:
            raise LinkError(
                "radio",
                f"{self._name} puts no time on its samples. On a PlutoSDR, install the timestamp firmware and its "
                "SoapySDR module, or leave out timestamp_every.",
            )
        # The first block that is sent is on the air about one block after the last that was received, and a stall
        # can add another. Counting from there keeps the two counts closer than the frame's guard either way.
        self._fed = samples.shape[-1] + driver.block
        # So one kernel buffer stays free, and sending never has to wait.
        self._ahead = self.stale
        self._origin_ns, self._feeding = time_ns or 0, transmit and not driver.timed
        self._accept(0, samples)
        driver.stream_errors()
        self._thread.start()

    def stop(self) -> bool:
        """End any open burst, and the thread. False if that is stuck in the driver, which must then be left alone."""
        if not self.fault:
            with contextlib.suppress(LinkError):
                self._end_burst()
        self._stopped.set()
        with self._changed:
            self._changed.notify_all()
        if self._thread.is_alive():
            self._thread.join(max(self._timeout_s, _LONGEST_CALL_S) + 1)
        return not self._thread.is_alive()

    @property
    def latency_s(self) -> float:
        """The part of the lead that the buffers are known to take."""
        return (
            _TX_LATENCY_S[self._driver.identity.family]
            if self._driver.timed
            else (self._ahead + self._driver.block) / self._rate
        )

    @property
    def sends_parts(self) -> bool:
        return self._joiner is None

    def now(self) -> int:
        return self._ring.end

    def earliest(self) -> int:
        driver = self._driver
        if not driver.timed:
            return self._fed
        # Samples come in blocks, and the radio's clock has gone on since the last.
        end, arrived_at = self._latest_block
        since = 0 if self._lockstep else min((time.perf_counter() - arrived_at) * self._rate, driver.block)
        return end + round(since + self.latency_s * self._rate)

    def read(self, start: int, count: int) -> Array:
        with self._changed:
            self._wanted = start + count
            self._changed.notify_all()
            last_progress, end = time.monotonic(), self._ring.end
            while self._ring.end < start + count and not self.fault:
                self._changed.wait(0.1)
                signals.check()
                if self._ring.end != end:
                    last_progress, end = time.monotonic(), self._ring.end
                elif time.monotonic() - last_progress > self._timeout_s + 1:
                    self.fault = self._stalled("sent")
            if self.fault:
                raise self.fault
            samples, gaps = self._ring.take(start, count)
            self._events += gaps
        self.losses["lost_samples"] += sum(gap.count for gap in gaps)
        return samples

    def write(self, start: int, samples: Array, more: bool) -> None:
        """See `Radio`. `samples` are contiguous complex64."""
        if self._joiner and (more or self._joiner.holding):
            self._joiner.write(start, samples, more)
        else:
            self._write(start, samples, more)

    def events(self) -> list[Event]:
        with driver_errors(f"ask {self._name} for its status", UNPLUGGED):
            stream_errors = self._driver.stream_errors()
        for kind, time_ns in stream_errors:
            if kind != "late_bursts":
                self.losses[kind] += 1
            if kind != "overflows" and self._driver.timed:
                # A USRP reports a failed burst on each channel, maybe for each packet, with the time of the failure.
                count = math.inf if time_ns is None else self._count(time_ns)
                if burst := next((each for each in reversed(self._bursts) if each.starts[0] <= count), None):
                    ran_dry = kind == "underflows" and time_ns is not None
                    self._fail(burst, burst.part_at(count + _UNDERFLOW_EARLY) if ran_dry else burst.starts[0])
        events, self._events = self._events, []
        return events

    def _write_joined(self, start: int, samples: Array) -> None:
        # The caller saw only that each part was in time, and the radio may drop the whole without a word.
        if start < self.earliest():
            self._fail(_Burst(start), start)
        else:
            self._write(start, samples, more=False)

    def _write(self, start: int, samples: Array, more: bool) -> None:
        burst, timed = self._burst_with(start), self._driver.timed
        burst.more = more
        if more:
            burst.starts.append(start + samples.shape[-1])
        with self._changed:
            late = burst.late or start < (self._ring.end if timed else self._fed)
            if not (late or timed):
                self._queued.append((start, samples.copy()))
                return
        if late:
            self._fail(burst, start)
        elif self._joiner:
            self._send(samples, start)
        else:
            self._send_part(start, samples)
            if not more:
                self._end_burst()

    def _send_part(self, start: int, samples: Array) -> None:
        """To a USRP. What falls in the tail of the burst before is left out, or the whole burst would be late."""
        if (overlap := self._free_from - start) > 0:
            if cut := int(np.count_nonzero(by_antenna(samples[..., :overlap]).any(axis=0))):
                self.losses["cut_samples"] += cut
            start, samples = start + overlap, samples[..., overlap:]
        if samples.size:
            self._open_at = start + samples.shape[-1]
            self._send(samples, start, last=False)

    def _burst_with(self, start: int) -> _Burst:
        """The burst that goes on at this count, or else a new one."""
        bursts = self._bursts
        if not (bursts and bursts[-1].more and bursts[-1].starts[-1] == start):
            self._end_burst()
            bursts.append(_Burst(start))
            while bursts[0].starts[0] < start - self._remembered:
                bursts.popleft()
        return bursts[-1]

    def _fail(self, burst: _Burst, start: int) -> None:
        """The part at `start` was late. Nothing more of its burst is sent."""
        if not burst.late:
            burst.late = True
            self.losses["late_bursts"] += 1
            self._events.append(Late(start))
        if self._bursts and burst is self._bursts[-1]:
            self._end_burst()

    def _end_burst(self) -> None:
        """Send a USRP the tail, also after a failure: it drops all up to a burst's end, and would swallow the next."""
        if (start := self._open_at) is not None:
            self._open_at, self._free_from = None, start + BURST_GAP
            self._send(self._tail, start)

    def _run(self) -> None:
        driver, ring, lockstep = self._driver, self._ring, self._lockstep
        try:
            with driver_errors(f"stream with {self._name}", UNPLUGGED):
                while True:
                    with self._changed:
                        self._changed.wait_for(
                            lambda: not lockstep or self._wanted > ring.end or self._stopped.is_set()
                        )
                    if self._stopped.is_set():
                        return
                    # A timed read ends where the link's does, so that it waits for no sample that it does not need.
                    short = self._wanted - ring.end
                    samples, time_ns = self._receive(short if driver.timed and short > 0 else driver.block)
                    self._accept(ring.end if time_ns is None else self._anchored(time_ns), samples)
        except LinkError as error:
            with self._changed:
                self.fault = None if self._stopped.is_set() else error
                self._changed.notify_all()

    def _anchored(self, time_ns: int) -> int:
        """The count of a block that has this time. After a gap, counts lie on the stream's new sampling instants.

        A USRP restarts on any tick of its master clock. Half a sample off the old grid, rounding would go either way.
        """
        if (start := self._count(time_ns)) < self._ring.end:
            raise RuntimeError("its clock went backwards")
        if start > self._ring.end:
            self._origin_ns = time_ns - round(start * 1e9 / self._rate)
        return start

    def _accept(self, start: int, samples: Array) -> None:
        while self._feeding and self._fed + self._driver.block <= start + samples.shape[-1] + self._ahead:
            self._send(self._next_block())
        samples = zero_invalid(samples)
        with self._changed:
            self._ring.put(start, samples)
            self._latest_block = self._ring.end, time.perf_counter()
            if self._ring.end >= self._wanted:
                self._changed.notify_all()

    def _next_block(self) -> Array:
        block = np.zeros(stream_shape(self._channels, self._driver.block), np.complex64)
        with self._changed:
            first, self._fed = self._fed, self._fed + self._driver.block
            while self._queued and self._queued[0][0] < self._fed:
                start, samples = self._queued.popleft()
                length = min(samples.shape[-1], self._fed - start)
                block[..., start - first : start - first + length] = samples[..., :length]
                if length < samples.shape[-1]:
                    self._queued.appendleft((self._fed, samples[..., length:]))
        return block

    def _receive(self, count: int) -> tuple[Array, int | None]:
        deadline = time.monotonic() + self._timeout_s
        while not (chunk := self._driver.receive(count))[0].size:
            if self._stopped.is_set() or time.monotonic() > deadline:
                raise self._stalled("sent")
            # SoapyPlutoSDR reports a timeout at once when its radio has gone.
            time.sleep(2e-4)
        return chunk

    def _send(self, samples: Array, start: int | None = None, last: bool = True) -> None:
        done, count, deadline = 0, samples.shape[-1], time.monotonic() + self._timeout_s
        with driver_errors(f"transmit with {self._name}", UNPLUGGED):
            while done < count:
                time_ns = None if start is None else self._origin_ns + round((start + done) * 1e9 / self._rate)
                done += self._driver.send(samples[..., done:], time_ns, last)
                if done < count and time.monotonic() > deadline:
                    raise self._stalled("taken")

    def _count(self, time_ns: int) -> int:
        return round((time_ns - self._origin_ns) * 1e-9 * self._rate)

    def _stalled(self, verb: str) -> LinkError:
        return LinkError("radio", f"{self._name} has {verb} no samples for {self._timeout_s:.3g} s. {UNPLUGGED}")
