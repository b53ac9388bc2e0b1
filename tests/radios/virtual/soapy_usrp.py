"""What SoapyUHD, UHD and the FPGA do with a USRP, quirks and all."""

from collections import deque

import numpy as np
from radios.virtual.soapy_server import (
    CORRUPTION,
    END_BURST,
    HAS_TIME,
    OVERFLOW,
    RX,
    STREAM_ERROR,
    TIME_ERROR,
    TIMEOUT,
    TX,
    UNDERFLOW,
    Module,
    Reply,
    parsed,
)

_PACKET = 2040
# UHD's default for a B2xx. What an X310 holds is assumed.
_USB_FRAMES, _ETHERNET_FRAMES = 16, 256
# Samples between the transmitter's control, which notices a burst's end or an underflow, and the antenna.
_IN_THE_FILTERS = 20
_MAX_CLOCK = 61.44e6


class Usrp(Module):
    """A B200: timed bursts, reads and writes that are cut short at random, and errors only in the status queue.

    With two channels it is a B210, and with `type=x300` an X310. With more channels it is several X310s, each with two
    channels and a time of its own.

    Attributes:
        fixed_clock: the master clock, if it was stated. Otherwise it follows the rate and the count of channels.
        off_grid: how far after the first stream's sampling instants this one's are, in samples.
        next: the count at which the open burst goes on.
    """

    def make(self, arguments):
        super().make(arguments)
        self.fixed_clock = float(self.arguments.get("master_clock_rate", 0))
        self.aligned, self.halted, self.off_grid, self.restarts = len(self.board.txs) <= 2, False, 0.0, 0
        # A B2xx ignores these arguments.
        given = self.arguments if self.networked else {}
        self.chosen = {kind: given.get(f"{kind}_source", "internal") for kind in ("clock", "time")}
        self.board.references, self.lock_readings = self.chosen, 0
        self._widen_filters()

    @property
    def networked(self):
        return len(self.board.txs) > 2 or self.arguments.get("type") == "x300"

    def facts(self):
        model = "X310" if self.networked else "B210" if len(self.board.txs) == 2 else "B200"
        info = f"mboard_id={model},mboard_serial={self.board.serial},fw_version=8.0"
        if self.board.defects.unknown_make:
            return {"driver": "plain", "model": "Plain", "info": f"serial={self.board.serial}", "clock": True}
        return {"driver": "x300" if self.networked else "b200", "model": model, "info": info, "clock": True}

    def channels(self, direction):
        return super().channels(direction) * len(self.board.txs)

    def has_gain_mode(self, direction, channel):
        if int(channel) > 1:
            raise ValueError("vector::_M_range_check")
        return super().has_gain_mode(direction, channel)

    def sources(self, kind):
        return "internal external gpsdo"

    def source(self, kind):
        return self.chosen[kind]

    def set_source(self, kind, source):
        if source == "gpsdo" and "gpsdo" not in self.board.cabled:
            raise ValueError("KeyError: gpsdo selected, but no gpsdo detected!")
        self.chosen[kind] = source

    def sensors(self):
        return "ref_locked" + " gps_locked" * ("gpsdo" in self.board.cabled)

    def sensor(self, name):
        """The loop takes a while to lock, and never says that it has on the internal clock."""
        if name == "gps_locked":
            return str("sky" in self.board.cabled).lower()
        self.lock_readings += 1
        present = {"external": "10 MHz", "gpsdo": "gpsdo"}.get(self.chosen["clock"]) in self.board.cabled
        return str(present and self.lock_readings > 1).lower()

    def time(self):
        return self.nanoseconds(self.board.clock)

    def set_time(self, what):
        if what == "UNKNOWN_PPS" and self.source("time") == "external" and "PPS" not in self.board.cabled:
            raise ValueError("RuntimeError: Board 0 may not be getting a PPS signal!")
        self.aligned |= what == "UNKNOWN_PPS" and self.source("time") == self.source("clock") != "internal"

    def master_clock(self):
        if self.fixed_clock:
            return self.fixed_clock
        rate, most = self.board.rx.rate, _MAX_CLOCK / max(self.streamed.values(), default=1)
        return rate * 2 ** int(np.log2(most / rate) + 1e-9)

    def set_master_clock(self, rate):
        self.fixed_clock = float(rate)
        self._widen_filters()

    def antennas(self, direction):
        return "TX/RX" if direction == TX else "TX/RX RX2"

    def highest_gain(self, direction):
        return 89.75 if direction == TX else 76

    def set_gain(self, chain, gain):
        step, highest = (0.25, 89.75) if self.board.sends(chain) else (1, 76)
        self.board.set_gain(chain, min(max(round(gain / step) * step, 0), highest))

    def set_rate(self, chain, rate):
        clock = self.fixed_clock or 8 * rate
        self.board.set_rate(chain, clock / round(clock / rate))

    def set_frequency(self, chain, frequency, options):
        if (step := self.board.defects.synthesiser_step_hz) and options.get("BB") == "0":
            frequency = step * round(frequency / step)
        self.board.set_frequency(chain, min(max(frequency, 70e6), 6e9) + (0.9 if self.board.sends(chain) else 0))
        if self.board.sends(chain):
            self._calibrate()

    def setup(self, direction, channels, options):
        self.chain(direction, int(channels) - 1)
        streamed, clock = {**self.streamed, direction: int(channels)}, self.master_clock()
        if not self.networked and sum(streamed.values()) == 3:
            raise ValueError("a B210 cannot stream two channels one way and one the other")
        if not self.networked and int(channels) == 2 and self.fixed_clock >= _MAX_CLOCK / 2 + 1:
            raise ValueError("the master clock is too fast for two channels")
        self.options[direction], self.streamed = parsed(options), streamed
        if self.master_clock() != clock:
            # The new clock sets the chip up again, behind the back of whoever has tuned it.
            for chain in (self.board.tx, self.board.rx):
                self.board.set_frequency(chain, chain.frequency)
                self.board.tunes_while_streaming += 1
        if direction == TX:
            self.statuses, self.waiting, self.next, self.failure, self.ended = deque(), deque(), None, None, -1
            self.board.start_transmitting()
        if TX in streamed:
            self._calibrate()

    def mtu(self, direction):
        return _PACKET

    def activate(self, direction, flags, time_ns):
        if direction == TX:
            return
        board, timed = self.board, int(flags) & HAS_TIME
        if self.streamed[direction] > 1 and not timed:
            raise ValueError("several channels cannot start at once and stay aligned")
        board.start_receiving(channels=self.streamed[direction])
        if board.defects.command_delay_s:
            board.idle(board.defects.command_delay_s)
            board.defects.command_delay_s = 0.0
        self.halted = self.late_command = bool(timed) and round(self.count(int(time_ns))) < board.cursor
        if timed and not self.halted:
            board.cursor = round(self.count(int(time_ns)))

    def read(self, count, timeout_us):
        board = self.board
        if self.late_command:
            self.late_command = False
            return Reply(STREAM_ERROR)
        if self.halted or not self.aligned:
            board.idle(int(timeout_us) / 1e6)
            return Reply(TIMEOUT if self.aligned else CORRUPTION)
        if board.overflow(self._host_buffer()):
            self.halted = board.defects.stops_at_overflow
            # It is started again on any tick of the master clock, and several channels 10 ms later.
            board.cursor += round(0.01 * board.bench.rate) * (self.streamed[RX] > 1)
            ticks = round(self.master_clock() / board.rx.rate)
            self.off_grid, self.restarts = (ticks // 2 + 3 * self.restarts) % ticks / ticks, self.restarts + 1
            return Reply(OVERFLOW)
        if (luck := self.rng.random()) < 0.01:
            return Reply(TIMEOUT)
        return self.stamped(
            int(count) if luck > 0.1 else int(self.rng.integers(1, int(count) + 1)), timeout_us, self.off_grid
        )

    def write(self, flags, time_ns, samples):
        """A time counts only while the transmitter is idle. UHD gives each packet of a timed write its own."""
        board, flags, channels = self.board, int(flags), self.streamed[TX]
        if (luck := self.rng.random()) < 0.05:
            return Reply(TIMEOUT)
        if not (room := self._room()):
            board.bench.changed.wait(0.01)
            return Reply(TIMEOUT)
        # UHD pads an empty write to one sample, and SoapyUHD takes the count of 0 for a timeout.
        offered = samples.reshape(channels, -1) if samples.size else np.zeros((channels, 1), np.complex64)
        packets = offered[:, : _PACKET * (room if luck > board.defects.short_writes else 1)].copy()
        taken, ends = packets.shape[1], flags & END_BURST and packets.shape == offered.shape
        if ends:
            # The transmitter is switched off as the last sample enters the filters.
            packets[:, -_IN_THE_FILTERS:] = 0
        self._run_dry(board.reachable)
        if self.next is None:
            packets = self._begin(packets, self.count(int(time_ns)) - self.off_grid if flags & HAS_TIME else None)
        if self.next is not None:
            self._transmit(packets, ends)
        board.in_burst = self.next is not None
        return Reply(taken if samples.size else TIMEOUT)

    def status(self):
        self._run_dry(self.board.now)
        return self.statuses.popleft() if self.statuses else Reply(TIMEOUT)

    def _widen_filters(self):
        for chain in self.board.txs + self.board.rxs:
            chain.bandwidth = self.fixed_clock or 56e6

    def _calibrate(self):
        """The AD9361 sends tones at a share of the master clock through its own filters. UHD does not widen them."""
        narrowest = min(chain.bandwidth for chain in self.board.txs + self.board.rxs)
        self.board.tx_calibrated = self.networked or self.master_clock() / 8 < narrowest / 2

    def _host_buffer(self):
        """In samples. A B2xx has one packet in each USB frame, and its channels share the frames."""
        if self.networked:
            return round(0.1 * self.board.bench.rate)
        frames = int(self.arguments.get("num_recv_frames", _USB_FRAMES))
        return frames * int(self.options[RX].get("spp", _PACKET)) // self.streamed[RX]

    def _room(self):
        """How many packets can be written without waiting. Each keeps its frame until it has been on the air."""
        while self.waiting and self.waiting[0] <= self.board.now:
            self.waiting.popleft()
        frames = _ETHERNET_FRAMES if self.networked else int(self.arguments.get("num_send_frames", _USB_FRAMES))
        return frames // self.streamed[TX] - len(self.waiting)

    def _begin(self, packets, due):
        """Begin a burst at the count `due`, or else at once. Returns the packets that were not dropped on their own."""
        earliest = max(self.board.reachable, self.ended + 1)
        self.next = earliest if due is None else round(due)
        self.board.burst_starts.append(earliest if due is None else due)
        while self.networked and self.next < earliest:
            self._report(TIME_ERROR, 0, earliest, self.streamed[TX])
            packets, self.next = packets[:, _PACKET:], self.next + _PACKET
            if not packets.size:
                self.next = None
                return packets
        self.failure = TIME_ERROR if self.next < earliest else None
        return packets

    def _transmit(self, packets, ends):
        starts, channels = range(self.next, self.next + packets.shape[1], _PACKET), self.streamed[TX]
        if self.failure == TIME_ERROR:
            for _ in starts:
                self._report(TIME_ERROR, 0, max(self.board.reachable, self.ended + 1), channels)
        elif not self.failure:
            self.board.send_at(self.next, packets)
            self.waiting.extend(min(start + _PACKET, starts.stop) for start in starts)
        self.next = None if ends else starts.stop
        if ends and not self.failure:
            self.ended = starts.stop
            self._report(0, END_BURST, starts.stop, channels)

    def _run_dry(self, count):
        """An open burst underflows if nothing more of it can arrive before `count`. An X310 ignores the policy."""
        if self.next is not None and not self.failure and self.next < count:
            self._report(UNDERFLOW, 0, self.next - _IN_THE_FILTERS, self.streamed[TX])
            if self.options[TX].get("underflow_policy") == "next_burst" and not self.networked:
                self.failure = UNDERFLOW
            else:
                self.next = None

    def _report(self, code, flags, count, channels):
        """Each channel reports for itself."""
        time_ns = self.nanoseconds(count + self.off_grid)
        self.statuses.extend(Reply(code, flags | HAS_TIME, time_ns, b"%d" % n) for n in range(channels))
