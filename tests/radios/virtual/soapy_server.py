"""What SoapyUHD and SoapyPlutoSDR do with a radio, quirks and all. module.cpp passes each call on to here."""

import socketserver
from collections import deque
from typing import NamedTuple

import numpy as np
from radios.virtual.board import KERNEL_BUFFERS, Unplugged

TIMEOUT, STREAM_ERROR, CORRUPTION, OVERFLOW, NOT_SUPPORTED, TIME_ERROR, UNDERFLOW = range(-1, -8, -1)
THROW = -100
END_BURST, HAS_TIME = 2, 4
TX, RX = "0", "1"
# The radio was switched on some hours ago, and its samples do not fall on whole nanoseconds.
_EPOCH_NS = 31_415_926_535_897
_PACKET = 2040
# Samples between the place where an underflow is noticed and the antenna.
_IN_THE_FILTERS = 20
_MAX_CLOCK = 61.44e6


class Reply(NamedTuple):
    code: int = 0
    flags: int = 0
    time: int = 0
    body: bytes = b""


def _options(text):
    return dict(item.split("=", 1) for item in text.split(",") if item)


class _Module:
    """The calls that all modules answer alike."""

    def __init__(self, board):
        self.board, self.arguments, self.options, self.streamed = board, {}, {}, {}
        self.rng = np.random.default_rng(4)

    def chain(self, direction, channel):
        if int(channel) >= self.channels(direction):
            raise ValueError(f"channel {channel} is out of range")
        return (self.board.txs if direction == TX else self.board.rxs)[int(channel)]

    def make(self, arguments):
        self.arguments = _options(arguments)

    def fact(self, name):
        clock = "paced" if self.board.bench.pace else "lockstep"
        facts = {**self.facts(), "duplex": not self.board.defects.half_duplex}
        return facts[name] + f",afdm_virtual={clock}" if name == "info" else facts[name]

    def channels(self, direction):
        return int(direction != TX or not self.board.defects.receive_only)

    def has_gain_mode(self, direction, channel):
        return int(direction != TX)

    def get(self, direction, channel, name):
        return getattr(self.chain(direction, channel), name)

    def set(self, direction, channel, name, value, *options):
        chain = self.chain(direction, channel)
        if name == "antenna":
            chain.antenna = value
        elif name == "automatic":
            chain.automatic = value == "1"
        elif name == "bandwidth":
            chain.bandwidth = float(value)
        else:
            getattr(self, f"set_{name}")(chain, float(value), *map(_options, options))

    def deactivate(self, direction):
        if direction != TX:
            self.board.stop_receiving()

    def close(self, direction):
        self.abandon(direction)

    def abandon(self, direction):
        """The stream is gone, whether it was closed or its program was killed."""
        self.streamed.pop(direction, None)
        self.board.stop_transmitting() if direction == TX else self.board.stop_receiving()

    def nanoseconds(self, count):
        return _EPOCH_NS + round(count * 1e9 / self.board.rx.rate)

    def count(self, time_ns):
        return round((time_ns - _EPOCH_NS) * self.board.rx.rate / 1e9)

    def stamped(self, count, timeout_us, off_grid=0.0):
        start = self.board.cursor + off_grid
        samples = self.board.read(count, int(timeout_us) / 1e6)
        return Reply(TIMEOUT) if samples is None else Reply(count, HAS_TIME, self.nanoseconds(start), samples.tobytes())


class Usrp(_Module):
    """A B200: timed bursts, reads and writes that are cut short at random, and errors only in the status queue.

    With two channels it is a B210. With more it is several X310s, each with two channels and a time of its own.

    Attributes:
        fixed_clock: the master clock, if it was stated. Otherwise it follows the rate and the count of channels.
    """

    def make(self, arguments):
        super().make(arguments)
        self.fixed_clock = float(self.arguments.get("master_clock_rate", 0))
        self.aligned, self.halted, self.off_grid = not self.networked, False, 0.0

    @property
    def networked(self):
        return len(self.board.txs) > 2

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

    def source(self, kind):
        return self.arguments.get(f"{kind}_source", "internal")

    def time(self):
        return self.nanoseconds(self.board.clock)

    def set_time(self, what):
        self.aligned |= what == "UNKNOWN_PPS" and self.source("time") == self.source("clock") != "internal"

    def master_clock(self):
        if self.fixed_clock:
            return self.fixed_clock
        rate, most = self.board.rx.rate, _MAX_CLOCK / max(self.streamed.values(), default=1)
        return rate * 2 ** int(np.log2(most / rate) + 1e-9)

    def set_master_clock(self, rate):
        self.fixed_clock = float(rate)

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

    def setup(self, direction, channels, options):
        self.chain(direction, int(channels) - 1)
        streamed, clock = {**self.streamed, direction: int(channels)}, self.master_clock()
        if not self.networked and sum(streamed.values()) == 3:
            raise ValueError("a B210 cannot stream two channels one way and one the other")
        if not self.networked and int(channels) == 2 and self.fixed_clock >= _MAX_CLOCK / 2 + 1:
            raise ValueError("the master clock is too fast for two channels")
        self.options[direction], self.streamed = _options(options), streamed
        if self.master_clock() != clock:
            # The new clock sets the chip up again, behind the back of whoever has tuned it.
            for chain in (self.board.tx, self.board.rx):
                self.board.set_frequency(chain, chain.frequency)
                self.board.tunes_while_streaming += 1
        if direction == TX:
            self.statuses, self.next, self.failure = deque(), None, None
            self.board.start_transmitting()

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
        self.halted = self.late_command = bool(timed) and self.count(int(time_ns)) < board.cursor
        if timed and not self.halted:
            board.cursor = self.count(int(time_ns))

    def read(self, count, timeout_us):
        board = self.board
        if self.late_command:
            self.late_command = False
            return Reply(STREAM_ERROR)
        if self.halted or not self.aligned:
            board.idle(int(timeout_us) / 1e6)
            return Reply(TIMEOUT if self.aligned else CORRUPTION)
        if board.overflow(round(0.1 * board.bench.rate)):
            self.halted = board.defects.stops_at_overflow
            if self.streamed[RX] > 1:
                # It is started again 10 ms later, on any tick of the master clock. Only the times show that here.
                board.cursor, self.off_grid = board.cursor + round(0.01 * board.bench.rate), 0.5 - self.off_grid
            return Reply(OVERFLOW)
        if (luck := self.rng.random()) < 0.01:
            return Reply(TIMEOUT)
        return self.stamped(
            int(count) if luck > 0.1 else int(self.rng.integers(1, int(count) + 1)), timeout_us, self.off_grid
        )

    def write(self, flags, time_ns, samples):
        """A time counts only between bursts. After a failure, packets are dropped as `underflow_policy` says."""
        board, flags, channels = self.board, int(flags), self.streamed[TX]
        if (luck := self.rng.random()) < 0.05:
            return Reply(TIMEOUT)
        # UHD pads an empty write to one sample, and SoapyUHD takes the count of 0 for a timeout.
        packet = samples.reshape(channels, -1) if samples.size else np.zeros((channels, 1), np.complex64)
        taken = packet.shape[1] if luck > 0.3 else min(_PACKET, packet.shape[1])
        self._run_dry(board.reachable)
        if self.next is None:
            self.next = self.count(int(time_ns)) if flags & HAS_TIME else board.reachable
            self.failure = TIME_ERROR if self.next < board.reachable else None
        if self.failure == TIME_ERROR:
            for _ in range(0, taken, _PACKET):
                self._report(TIME_ERROR, 0, board.reachable, channels)
        elif not self.failure:
            board.send_at(self.next, packet[:, :taken])
        self.next += taken
        if flags & END_BURST and taken == packet.shape[1]:
            if not self.failure:
                self._report(0, END_BURST, self.next, channels)
            self.next = None
        board.in_burst = self.next is not None
        return Reply(taken if samples.size else TIMEOUT)

    def status(self):
        self._run_dry(self.board.now)
        return self.statuses.popleft() if self.statuses else Reply(TIMEOUT)

    def _run_dry(self, count):
        """An open burst underflows if nothing more of it can arrive before `count`."""
        if self.next is not None and not self.failure and self.next < count:
            self._report(UNDERFLOW, 0, self.next - _IN_THE_FILTERS, self.streamed[TX])
            if self.options[TX].get("underflow_policy") == "next_burst":
                self.failure = UNDERFLOW
            else:
                self.next = None

    def _report(self, code, flags, count, channels):
        """Each channel reports for itself."""
        self.statuses.extend(Reply(code, flags | HAS_TIME, self.nanoseconds(count), b"%d" % n) for n in range(channels))


class Pluto(_Module):
    """Stock firmware: whole buffers, no times, and no word of a loss. `timestamps` adds the community's firmware."""

    def __init__(self, board, timestamps):
        super().__init__(board)
        self.has_firmware = timestamps

    @property
    def every(self):
        return int(self.arguments.get("timestamp_every", 0)) * self.has_firmware

    def facts(self):
        info = f"hw_serial={self.board.serial},fw_version=v0.38"
        return {"driver": "PlutoSDR", "model": "ADALM-PLUTO", "info": info, "clock": False}

    def antennas(self, direction):
        return "A" if direction == TX else "A_BALANCED"

    def highest_gain(self, direction):
        return 89 if direction == TX else 73

    def set_gain(self, chain, gain):
        # The chip refuses what it cannot do, and the module does not pass that on.
        if chain is self.board.tx or (gain <= 71 and not chain.automatic):
            self.board.set_gain(chain, float(int(gain)), KERNEL_BUFFERS * self.mtu(RX) * (not self.every))

    def set_rate(self, chain, rate):
        for each in (self.board.tx, self.board.rx):
            self.board.set_rate(each, int(rate) - 1)

    def set_frequency(self, chain, frequency, options):
        if 325e6 <= frequency <= 3.8e9:
            self.board.set_frequency(chain, int(frequency) - 2)

    def setup(self, direction, channels, options):
        self.options[direction] = _options(options)
        if self.every and "bufflen" in options:
            raise ValueError("bufflen does not match timestamp_every")
        if direction == TX:
            self.board.oscillator_on, self.board.tones_on = True, False
            self.board.start_transmitting()
            self.unsent = np.zeros(0, np.complex64)

    def mtu(self, direction):
        return self.every or int(self.options.get(direction, {}).get("bufflen", 65536))

    def activate(self, direction, flags, time_ns):
        if direction != TX:
            self.unread = np.zeros(0, np.complex64)
            self.board.start_receiving(0 if self.every else KERNEL_BUFFERS * self.mtu(direction))

    def close(self, direction):
        self.abandon(direction)
        self.board.oscillator_on &= direction != TX

    def read(self, count, timeout_us):
        size = self.mtu(RX)
        try:
            if self.every:
                self.board.overflow(16 * size)
                return self.stamped(min(int(count), size), timeout_us)
            if not len(self.unread):
                self.board.overflow(KERNEL_BUFFERS * size)
                if (block := self.board.read(size, 1.0)) is None:
                    return Reply(TIMEOUT)
                self.unread = block[0]
        except Unplugged:
            return Reply(TIMEOUT)
        samples, self.unread = self.unread[: int(count)], self.unread[int(count) :]
        return Reply(len(samples), body=samples.tobytes())

    def write(self, flags, time_ns, samples):
        size = self.mtu(TX)
        if self.every:
            if not int(flags) & HAS_TIME:
                raise ValueError("a write needs a time")
            if (start := self.count(int(time_ns))) >= self.board.reachable:
                self.board.send_at(start, samples[None, :size])
            return Reply(len(samples[:size]))
        taken = samples[: size - len(self.unsent)]
        self.unsent = np.concatenate([self.unsent, taken])
        if len(self.unsent) == size or (int(flags) & END_BURST and len(taken) == len(samples)):
            self.board.send_next(np.pad(self.unsent, (0, size - len(self.unsent)))[None])
            self.unsent = self.unsent[:0]
        return Reply(len(taken))

    def status(self):
        return Reply(NOT_SUPPORTED)


class Handler(socketserver.StreamRequestHandler):
    """One connection of module.cpp. `server.device` is a `Usrp` or a `Pluto`."""

    disable_nagle_algorithm = True

    def handle(self):
        module, stream = self.server.device, None
        try:
            while line := self.rfile.readline():
                size, verb, *words = line.decode().split()
                data = [np.frombuffer(self.rfile.read(int(size)), np.complex64)] if verb == "write" else []
                reply = self._call(module, verb, words + data)
                if reply.code != THROW:
                    stream = {"setup": words[0] if words else None, "close": None}.get(verb, stream)
                self.wfile.write(f"{reply.code} {reply.flags} {reply.time} {len(reply.body)}\n".encode() + reply.body)
        except ConnectionError:
            pass
        finally:
            if stream is not None:
                with module.board.bench.changed:
                    module.abandon(stream)

    @staticmethod
    def _call(module, verb, arguments):
        try:
            with module.board.bench.changed:
                if module.board.unplugged and verb != "read":
                    raise Unplugged
                reply = getattr(module, verb)(*arguments)
        except Unplugged:
            return Reply(THROW, body=b"LIBUSB_ERROR_NO_DEVICE")
        except ValueError as error:
            return Reply(THROW, body=str(error).encode())
        return reply if isinstance(reply, Reply) else Reply(body=str(reply).encode())
