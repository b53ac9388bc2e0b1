"""The hardware path's own guards, on a driver that only keeps what it is given."""

from contextlib import closing

import numpy as np
import pytest

from transceiver.radio.base import Tuning
from transceiver.radio.driver import OWN_REFERENCES, Identity, Tuned
from transceiver.radio.hardware.radio import HardwareRadio
from transceiver.radio.safety import Permit
from transceiver.support.errors import LinkError

pytestmark = pytest.mark.filterwarnings("error")

RATE, FRAME, LEVEL = 1e6, 4096, 0.25
TUNING = Tuning(RATE, 2.45e9, 0.0, 4, FRAME, LEVEL, None, None)
TONE = np.exp(0.5j * np.pi * np.arange(FRAME))


class Stub:
    """It hears a tone of `heard` amplitude at a receive gain of 60 dB."""

    identity, timed, block = Identity("other", "stub", "1", "", "lockstep"), True, 1024
    references = OWN_REFERENCES

    def __init__(self):
        self.gains, self.sent, self.heard, self._count = {}, [], 0.0, 0

    def channels(self, direction):
        return 1

    def tune(self, direction, channel, sample_rate, frequency, antenna):
        return Tuned(sample_rate, frequency, "")

    def gain_range(self, direction, channel):
        return 0.0, 72.0

    def gain(self, direction, channel):
        return self.gains[direction]

    def set_gain(self, direction, channel, gain):
        self.gains[direction] = gain

    def receive(self, count):
        samples = np.empty(min(count, self.block), np.complex64)
        samples[:] = self.heard * 10 ** (self.gains["rx"] / 20 - 3)
        samples[::2] = -samples[::2]
        self._count += len(samples)
        return samples, round((self._count - len(samples)) * 1e9 / RATE)

    def send(self, samples, time_ns, last):
        self.sent.append(samples.copy())
        return len(samples)

    def stream_errors(self):
        return []

    def start(self, *_):
        pass

    use = power_down = close = start


@pytest.fixture
def stub():
    return Stub()


@pytest.fixture
def radio(stub):
    with closing(HardwareRadio(stub, "stub", TUNING, Permit(None, None), None, 30)) as radio:
        yield radio


def test_a_burst_at_the_set_level_goes_out_as_it_is(radio, stub):
    radio.write(radio.earliest(), LEVEL * TONE)
    assert (stub.sent[0] == (LEVEL * TONE).astype(np.complex64)).all()
    assert "limited_bursts" not in radio.info.details["losses"]


@pytest.mark.parametrize(
    ("burst", "rms"),
    [
        (np.r_[0.1 * TONE, np.nan], 0),
        (np.r_[0.1 * TONE, complex(0, -np.inf)], 0),
        (0.3 * TONE, LEVEL),
        (1e30 * TONE, LEVEL),
        (np.r_[np.zeros(9999), -2], 0.01),
    ],
)
def test_any_other_is_limited_and_counted(radio, stub, burst, rms):
    radio.write(radio.earliest(), burst)
    assert abs(stub.sent[0].view(np.float32)).max() <= 1
    assert np.mean(abs(stub.sent[0]) ** 2) ** 0.5 == pytest.approx(rms, rel=1e-3)
    assert radio.info.details["losses"]["limited_bursts"] == 1


@pytest.mark.parametrize(
    ("powers", "sent", "limited"),
    [
        ([1, 1], [1, 1], 0),
        ([0.5, 1.5, 1], [0.5, 1.5, 1], 0),
        ([0.5, 2, 3], [0.5, 1.5, 1], 1),
        ([2, 0], [1, 0], 1),
        ([np.nan, 3], [0, 2], 1),
    ],
)
def test_the_limit_is_on_the_mean_power_up_to_the_end_of_each_part(radio, stub, powers, sent, limited):
    start = radio.earliest()
    for index, power in enumerate(powers):
        radio.write(start + index * FRAME, LEVEL * np.sqrt(power) * TONE, more=index + 1 < len(powers))
    assert np.mean(abs(stub.sent[0].reshape(-1, FRAME)) ** 2, axis=1) / LEVEL**2 == pytest.approx(sent, rel=1e-3)
    assert radio.info.details["losses"].get("limited_bursts", 0) == limited


@pytest.mark.parametrize(("more", "gap"), [(False, 0), (True, 1)])
def test_a_quiet_burst_does_not_let_the_next_be_louder(radio, stub, more, gap):
    radio.write(start := radio.earliest(), 0 * TONE, more)
    radio.write(start + FRAME + gap, 1.2 * LEVEL * TONE)
    assert np.mean(abs(stub.sent[1]) ** 2) == pytest.approx(LEVEL**2, rel=1e-3)


@pytest.mark.parametrize("junk", [np.nan, np.inf, 1e30, 500.0, 0.0])
def test_the_receive_gain_comes_back_after_bad_input(radio, stub, junk):
    def gain_after(heard):
        stub.heard = heard
        for _ in range(12):
            assert np.isfinite(radio.read(radio.now(), FRAME)).all()
        return radio.info.rx_gain

    settled = gain_after(0.4)
    assert settled == 50  # which brings 0.4 to −18 dBFS
    gain_after(junk)
    assert gain_after(0.4) == settled


@pytest.mark.parametrize(
    ("method", "answer", "words"),
    [
        ("gain", np.nan, "gain to nan"),
        ("tune", Tuned(np.nan, 2.45e9, ""), "rate to nan"),
        ("tune", Tuned(RATE, np.nan, ""), "oscillator to nan"),
    ],
)
def test_a_read_back_that_is_no_number_is_refused(stub, method, answer, words):
    setattr(stub, method, lambda *_: answer)
    with pytest.raises(LinkError, match=words):
        HardwareRadio(stub, "stub", TUNING, Permit(None, None), None, 30)
