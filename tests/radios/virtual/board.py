"""A virtual BS, its UEs and the air between them. Their state outlives the programs that use them.

In lock-step a radio's time moves only as it is read, and a read waits until its peers can no longer
change it. So nothing depends on how busy this machine is. With a `pace`, time follows the wall clock at that
share of its speed, and a host that is too slow loses samples.
"""

import math
import threading
import time
from dataclasses import dataclass, field

import numpy as np

from transceiver.emulator.air import Air
from transceiver.emulator.route import LOOKAHEAD
from transceiver.radio.tuning import tuning_of

# At these gains the SNR is the emulator's `channel.snr`, and the received level is −20 dBFS.
TX_GAIN, RX_GAIN = 60, 40
KERNEL_BUFFERS = 4
# How far a radio may run ahead of one that listens and has not sent anything.
_LEEWAY_S = 0.5


class Unplugged(Exception):
    pass


@dataclass
class Defects:
    """What a test can do to one radio. Times are on the air."""

    latency_s: float = 2.5e-4
    rate_factor: float = 1.0
    overflow_every_s: float = math.inf
    stall_after_s: float = math.inf
    stall_s: float = 0.1
    unplug_after_s: float = math.inf
    echo: float = 0.0  # in what it sends alone, as with separate antennas
    pipeline_samples: int = 0  # from a burst's time to its being on the air, through the radio's filters
    gain_sticks: bool = False
    unknown_make: bool = False
    half_duplex: bool = False
    receive_only: bool = False
    stops_at_overflow: bool = False  # as with a UHD that does not restart the stream
    command_delay_s: float = 0.0  # of the first command to start receiving
    synthesiser_step_hz: float = 0.0  # which shows only where the digital mixer does not make up for it
    short_writes: float = 0.3  # the share of a USRP's writes that take one packet at most
    # These are of SoapyPlutoSDR. The first two differ between its versions, and the others happen once.
    no_tx_mtu: bool = False
    takes_tx_bufflen: bool = False
    push_fails: bool = False
    hangs: bool = False
    # These are of the last channel alone.
    oscillator_apart_hz: float = 0.0
    tx_loss_db: float = 0.0
    rx_boost_db: float = 0.0
    drift_deg_per_s: float = 0.0  # of its transmit phase


@dataclass
class Chain:
    """The settings of one direction of one channel."""

    antenna: str
    gain: float = 0.0
    rate: float = 30.72e6
    frequency: float = 2.4e9
    bandwidth: float = 56e6
    automatic: bool = True
    gains_seen: list = field(default_factory=list)


class Bench:
    def __init__(self, settings, family, timestamps, pace):
        self.tuning = tuning_of(settings)
        self.air, self.rate, self.pace = Air(settings, self.tuning), self.tuning.sample_rate, pace
        self.changed = threading.Condition()
        self.boards = {role: Board(self, role, family, timestamps) for role in self.air.radios}
        self._epoch = time.monotonic()

    def wall(self):
        return (time.monotonic() - self._epoch) * self.pace * self.rate


class Board:
    """One radio. Counts are those of its own clock. Call it with `bench.changed` held.

    Samples have a row for each channel that streams.

    Attributes:
        txs, rxs: each channel's chains. `tx` and `rx` are the first channel's.
        tunes_while_streaming: how often an oscillator was set while a stream ran.
        oscillator_on, tones_on: a PlutoSDR's transmit oscillator, and the tone generators of its FPGA.
        in_burst: whether a USRP is waiting for the end of a burst.
        burst_starts: of a USRP, in samples of its receive stream as that then ran.
        tx_calibrated: whether the last calibration of a USRP's transmitter could hear its tones.
        cabled: what a USRP has of "10 MHz", "PPS", "gpsdo" and, for that one's antenna, "sky".
        references: the source of a USRP's "clock", and that of its "time".
        sent: how many samples that are not zero it has put on the air.
    """

    def __init__(self, bench, role, family, timestamps):
        self.bench, self.role, self.family, self.defects = bench, role, family, Defects()
        self.serial = "31b5000" if role == "bs" else f"31e000{1 + int(role[2:] or 0)}"
        self._frontend, self._rng = bench.air.radios[role], np.random.default_rng(len(role + family))
        pluto = family == "pluto"
        # A PlutoSDR boots with its transmitter on, 10 dB down.
        self.txs = [Chain("A", 79.0) if pluto else Chain("TX/RX") for _ in self._frontend.antennas]
        self.rxs = [Chain("A_BALANCED" if pluto else "RX2") for _ in self._frontend.antennas]
        self.tx, self.rx = self.txs[0], self.rxs[0]
        self.oscillator_on = self.tones_on = pluto
        if pluto and not timestamps:
            # A whole block crosses USB 2.0 before any of it can be used, in each direction.
            self.defects.latency_s = 5e-3
        self.receiving = self.transmitting = self.unplugged = self.overflowed = self.underflowed = False
        self.in_burst = self.tx_calibrated = False
        self.burst_starts, self.cabled, self.references = [], {"10 MHz", "PPS"}, {}
        self.cursor = self.sent = self.tunes_while_streaming = 0
        self._rx_channels = 1
        self._promised = self._written = self._started = self._stale = 0
        self._next_overflow, self._has_sent, self._rx_gains = math.inf, False, [(-math.inf, 0.0)]

    @property
    def silent(self):
        return not (self.transmitting or self.oscillator_on or self.tones_on or any(tx.gain > 0 for tx in self.txs))

    @property
    def now(self):
        return max(self._promised, self._count(self.bench.wall()))

    @property
    def clock(self):
        """As `now`, but also while it does not receive. It then keeps up with the radios that do."""
        others = (board._time(board.cursor) for board in self.bench.boards.values() if board is not self)
        own = self._time(self.cursor) * (not any(peer.receiving for peer in self._peers))
        return self.now if self.receiving else self._count(max(*others, own, self.bench.wall()))

    @property
    def phases(self):
        """The truth: each channel's transmit and receive phase, in radians."""
        return np.array([antenna.phases for antenna in self._frontend.antennas])

    @property
    def reachable(self):
        """The first count that a sample which is written now can have."""
        return self.now + round(self.defects.latency_s * self.bench.rate)

    def sends(self, chain):
        return any(chain is tx for tx in self.txs)

    def set_rate(self, chain, rate):
        chain.rate = rate * self.defects.rate_factor

    def set_frequency(self, chain, frequency):
        """The channels share a direction's oscillator. Each time that it is set, every one of them has a new phase."""
        self.tunes_while_streaming += self.receiving or self.transmitting
        chains = self.txs if self.sends(chain) else self.rxs
        for each, antenna in zip(chains, self._frontend.antennas, strict=True):
            each.frequency = frequency + self.defects.oscillator_apart_hz * (each is chains[-1])
            antenna.phases[chains is self.rxs] = self._rng.uniform(-np.pi, np.pi)

    def set_gain(self, chain, gain, stale=0):
        """`stale` received samples are on their way already, and keep the old gain."""
        if not (self.defects.gain_sticks and chain is self.txs[-1] and gain < chain.gain and self._has_sent):
            chain.gain = gain
        chain.gains_seen.append(chain.gain)
        if chain is self.rx:
            self._rx_gains.append((self.cursor + stale * self.receiving, gain))

    def start_receiving(self, stale=0, channels=1):
        """The first `stale` samples are left over from some earlier program."""
        self.cursor = self._promised = self._written = self._started = self.clock
        self._rx_channels = channels
        self.receiving, self._stale, self._rx_gains = True, stale, [(-math.inf, self.rx.gain)]
        self._next_overflow = self.cursor + self.defects.overflow_every_s * self.bench.rate

    def stop_receiving(self):
        self.receiving = False
        self.bench.changed.notify_all()

    def start_transmitting(self):
        self.transmitting, self._has_sent = True, False

    def stop_transmitting(self):
        self.transmitting = False
        self.bench.changed.notify_all()

    def overflow(self, capacity):
        """Lose samples, if that is planned or the host has let more than `capacity` pile up. True if so."""
        lost = max(self._count(self.bench.wall()) - capacity - self.cursor, 0) if self.bench.pace else 0
        if self.cursor - self._started >= self.defects.stall_after_s * self.bench.rate:
            # The host was away. The buffers filled up, and the transmitter ran dry.
            self._promised = self.cursor + round(self.defects.stall_s * self.bench.rate)
            self.defects.stall_after_s = math.inf
            lost = max(self._promised - capacity - self.cursor, 0)
        if self.cursor >= self._next_overflow:
            lost += 3001
            self._next_overflow += self.defects.overflow_every_s * self.bench.rate
        # A USRP starts afresh. A PlutoSDR still has its full buffers to hand over.
        self.cursor += lost + capacity * (self.family == "usrp" and self.bench.pace > 0 and lost > 0)
        self.overflowed |= lost > 0
        return lost > 0

    def idle(self, seconds):
        """A read that gets nothing waits this long."""
        if self.bench.pace:
            self.bench.changed.wait(seconds)
        self.cursor = self._promised = self.now + round(seconds * self.bench.rate) * (not self.bench.pace)
        self.bench.changed.notify_all()

    def read(self, count, timeout_s):
        """The next samples, or None if they have not arrived in time."""
        bench = self.bench
        if self.cursor - self._started > self.defects.unplug_after_s * bench.rate:
            self.unplugged = True
            self.stop_receiving()
        if self.unplugged:
            raise Unplugged
        if self._stale > 0:
            self._stale -= count
            return np.full((self._rx_channels, count), 0.75 + 0.75j, np.complex64)
        end = self.cursor + count
        if bench.pace:
            deadline = time.monotonic() + timeout_s
            while (early := self._time(end) - bench.wall()) > 0:
                if time.monotonic() > deadline:
                    return None
                bench.changed.wait(early / bench.rate / bench.pace)
        else:
            self._promised = max(self._promised, end)
            bench.changed.notify_all()
            needed = self._time(end) + LOOKAHEAD
            if not bench.changed.wait_for(lambda: all(peer._horizon() >= needed for peer in self._peers), timeout_s):
                return None
        samples, self.cursor = self._hear(count), end
        bench.air.forget(
            min(board._time(board.cursor) for board in bench.boards.values() if board is self or board.receiving)
        )
        return samples

    def send_at(self, start, samples):
        """The emulator takes a write as a burst or as the next part of one. Only a USRP's zeros are part of that."""
        self._written = start + samples.shape[1]
        loud, defects, rate = np.flatnonzero(samples.any(axis=0)), self.defects, self.bench.rate
        if self.family == "pluto":
            if not (len(loud) and self.oscillator_on):
                return
            start, samples = start + int(loud[0]), samples[:, loud[0] : loud[-1] + 1]
        self.sent, self._has_sent = self.sent + len(loud), self._has_sent or len(loud) > 0
        # A radio at another rate makes no sense of the signal.
        if any(peer.receiving and abs(peer.rx.rate - rate) > 5 for peer in self._peers):
            return
        self._frontend.tx_gain = self.tx.gain - TX_GAIN
        # The burst goes through the channel now, from this radio's transmit oscillator to the others' receive ones.
        for board, chain in ((self, self.tx), *((peer, peer.rx) for peer in self._peers)):
            board._frontend.frequency_offset = (chain.frequency - self.bench.tuning.oscillator) / rate
        burst = np.zeros((len(self.txs), samples.shape[1]), np.complex64)
        for row, own, tx in zip(burst, samples, self.txs, strict=False):
            if abs(tx.rate - rate) < 5:
                row[:] = own * np.float32(10 ** ((tx.gain - self.tx.gain) / 20))
        if defects.tx_loss_db or defects.drift_deg_per_s:
            drift = np.radians(defects.drift_deg_per_s) * (start - self._started) / rate
            burst[-1] *= 10 ** (-defects.tx_loss_db / 20) * np.exp(1j * drift)
        if defects.echo:
            burst[:, 8:] += defects.echo * burst[:, :-8]
        self.bench.air.send(self.role, start + defects.pipeline_samples, burst, more=True)

    def send_next(self, samples):
        """Without timestamps: after what is queued, or as soon as can be if the queue has run dry."""
        self.underflowed |= self._written < self.reachable
        self.send_at(max(self._written, self.reachable), samples)

    def _hear(self, count):
        bench, frontend = self.bench, self._frontend
        self._rx_gains = self._rx_gains[max(i for i, (at, _) in enumerate(self._rx_gains) if at <= self.cursor) :]
        # An automatic gain would follow each burst. Here it only wanders, which is as bad for the link.
        frontend.rx_gain = self._rx_gains[0][1] - RX_GAIN + self.rx.automatic * self._rng.uniform(-10, 10)
        samples = np.atleast_2d(bench.air.receive(self.role, self.cursor, count))[: self._rx_channels]
        for peer in self._peers:
            if not peer.transmitting and peer._has_sent and (gain := max(tx.gain for tx in peer.txs)) > 0:
                # A transmitter that was left up keeps radiating a carrier.
                level = min(0.1 * 10 ** ((gain - TX_GAIN - 20 + frontend.rx_gain) / 20), 0.5)
                samples += level * np.exp(0.2j * np.pi * (self.cursor + np.arange(count)))
        for row, rx in zip(samples, self.rxs, strict=False):
            if rx.antenna == "RX2":
                # The cable is on TX/RX.
                row[:] = 1e-3 * self._rng.normal(size=2 * count).view(complex)
            elif rx is not self.rx:
                wander = rx.automatic * self._rng.uniform(-10, 10)
                row *= 10 ** ((rx.gain - self.rx.gain + wander + self.defects.rx_boost_db * (rx is self.rxs[-1])) / 20)
        return samples

    def _horizon(self):
        """The time before which this radio will send nothing more."""
        if not self.receiving:
            return math.inf
        leeway = 0 if self.transmitting and self._has_sent else _LEEWAY_S * self.bench.rate
        return self._time(max(self._written, self.reachable) + leeway)

    @property
    def _peers(self):
        return [self.bench.boards[name] for name in self.bench.air.peers(self.role)]

    def _time(self, count):
        return self._frontend.crystal.time(count)

    def _count(self, moment):
        return math.ceil(self._frontend.crystal.clock(moment))
