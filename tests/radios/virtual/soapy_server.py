"""The far end of module.cpp, which passes each of SoapySDR's calls on to a `Module` here."""

import socketserver
from typing import NamedTuple

import numpy as np
from radios.virtual.board import Unplugged

TIMEOUT, STREAM_ERROR, CORRUPTION, OVERFLOW, NOT_SUPPORTED, TIME_ERROR, UNDERFLOW = range(-1, -8, -1)
THROW = -100
END_BURST, HAS_TIME = 2, 4
TX, RX = "0", "1"
# The radio was switched on some hours ago, and its samples do not fall on whole nanoseconds.
_EPOCH_NS = 31_415_926_535_897


class Reply(NamedTuple):
    code: int = 0
    flags: int = 0
    time: int = 0
    body: bytes = b""


def parsed(text):
    return dict(item.split("=", 1) for item in text.split(",") if item)


class Module:
    """The calls that all modules answer alike."""

    def __init__(self, board):
        self.board, self.arguments, self.options, self.streamed = board, {}, {}, {}
        self.rng = np.random.default_rng(4)

    def chain(self, direction, channel):
        if int(channel) >= self.channels(direction):
            raise ValueError(f"channel {channel} is out of range")
        return (self.board.txs if direction == TX else self.board.rxs)[int(channel)]

    def make(self, arguments):
        self.arguments = parsed(arguments)

    def fact(self, name):
        clock = "paced" if self.board.bench.pace else "lockstep"
        facts = {**self.facts(), "duplex": not self.board.defects.half_duplex}
        return facts[name] + f",afdm_virtual={clock}" if name == "info" else facts[name]

    def channels(self, direction):
        return int(direction != TX or not self.board.defects.receive_only)

    def has_gain_mode(self, direction, channel):
        return int(direction != TX)

    def sources(self, kind):
        return ""

    def source(self, kind):
        return ""

    def sensors(self):
        return ""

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
            getattr(self, f"set_{name}")(chain, float(value), *map(parsed, options))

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
        return (time_ns - _EPOCH_NS) * self.board.rx.rate / 1e9

    def stamped(self, count, timeout_us, off_grid=0.0):
        start = self.board.cursor + off_grid
        samples = self.board.read(count, int(timeout_us) / 1e6)
        return Reply(TIMEOUT) if samples is None else Reply(count, HAS_TIME, self.nanoseconds(start), samples.tobytes())


class Handler(socketserver.StreamRequestHandler):
    """One connection of module.cpp. `server.device` is a `Module`."""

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
