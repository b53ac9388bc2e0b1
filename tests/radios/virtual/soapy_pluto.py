"""What SoapyPlutoSDR does with a PlutoSDR, quirks and all. It has no call that reaches the tone generators."""

import numpy as np
from radios.virtual.board import KERNEL_BUFFERS, Unplugged
from radios.virtual.soapy_server import END_BURST, HAS_TIME, NOT_SUPPORTED, RX, TIMEOUT, TX, Module, Reply, parsed

_TX_BUFFER = 4096
# It returns SOAPY_SDR_ERROR, which is a level of the log and no error code.
_PUSH_FAILED = 3
# It never sets another, and ignores the one that a call is given.
_LIBIIO_TIMEOUT_S = 5.0


class Pluto(Module):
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
            self.board.set_gain(chain, float(int(gain)), KERNEL_BUFFERS * self.size(RX) * (not self.every))

    def set_rate(self, chain, rate):
        for each in (self.board.tx, self.board.rx):
            self.board.set_rate(each, int(rate) - 1)

    def set_frequency(self, chain, frequency, options):
        if 325e6 <= frequency <= 3.8e9:
            self.board.set_frequency(chain, int(frequency) - 2)

    def setup(self, direction, channels, options):
        self.options[direction] = parsed(options)
        if self.every and "bufflen" in options:
            raise ValueError("bufflen does not match timestamp_every")
        if direction == TX:
            self.board.oscillator_on = True
            self.board.start_transmitting()
            self.unsent = np.zeros(0, np.complex64)

    def mtu(self, direction):
        return 0 if direction == TX and self.board.defects.no_tx_mtu else self.size(direction)

    def size(self, direction):
        """Of a buffer, in samples."""
        if direction == TX and not self.board.defects.takes_tx_bufflen:
            return self.every or _TX_BUFFER
        return self.every or int(self.options.get(direction, {}).get("bufflen", 65536))

    def activate(self, direction, flags, time_ns):
        if direction != TX:
            self.unread = np.zeros(0, np.complex64)
            self.board.start_receiving(0 if self.every else KERNEL_BUFFERS * self.size(direction))

    def close(self, direction):
        self.abandon(direction)
        self.board.oscillator_on &= direction != TX

    def read(self, count, timeout_us):
        size = self.size(RX)
        if self.board.defects.hangs:
            self.board.defects.hangs = False
            self.board.bench.changed.wait_for(lambda: False, _LIBIIO_TIMEOUT_S)
            return Reply(TIMEOUT)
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
        size = self.size(TX)
        if self.every:
            if not int(flags) & HAS_TIME:
                raise ValueError("a write needs a time")
            if (start := round(self.count(int(time_ns)))) >= self.board.reachable:
                self.board.send_at(start, samples[None, :size])
            return Reply(len(samples[:size]))
        taken = samples[: size - len(self.unsent)]
        self.unsent = np.concatenate([self.unsent, taken])
        if len(self.unsent) == size or (int(flags) & END_BURST and len(taken) == len(samples)):
            block, self.unsent = np.pad(self.unsent, (0, size - len(self.unsent))), self.unsent[:0]
            if self.board.defects.push_fails:
                self.board.defects.push_fails = False
                return Reply(_PUSH_FAILED)
            self.board.send_next(block[None])
        return Reply(len(taken))

    def status(self):
        return Reply(NOT_SUPPORTED)
