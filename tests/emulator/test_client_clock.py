"""An emulated radio's estimate of the emulator's clock, over a long run in made-up time."""

import numpy as np
import pytest
from helpers import settings

from transceiver.radio.base import RadioInfo
from transceiver.radio.emulated import client, wire
from transceiver.radio.tuning import tuning_of

_TRAVEL_S, _FRAME = 30e-6, 50_000


class MadeUpTime:
    """Stands for the `time` module. The emulator's clock starts at 0, and runs `ppm` faster than the host's."""

    def __init__(self, ppm):
        self.host_s, self._speed = 100.0, 1 + 1e-6 * ppm

    @property
    def emulator_s(self):
        return (self.host_s - 100) * self._speed

    def perf_counter(self):
        return self.host_s

    def sleep(self, seconds):
        self.host_s += seconds


class AnsweredAtOnce(client.EmulatedRadio):
    """Its emulator has every read's samples early, as it does when the other end has written ahead."""

    def __init__(self, time):
        tuning = tuning_of(chosen := settings())
        self._time, self.rate = time, tuning.sample_rate
        super().__init__("inproc://nobody", wire.Open(wire.VERSION, "bs", tuning), chosen.run, lambda: None)

    def _open(self, *_):
        return wire.Opened(RadioInfo("emulated", "", True, False, 0.0, 0.0, {}), wire.CounterReading(0, 0, 0.0, 0.0))

    def _send(self, request, samples=None):
        end = request.start + request.count
        self._reply = wire.Samples(wire.CounterReading(end, end, end / self.rate, self._time.emulator_s), [])
        self._arrives_s = self._time.host_s + _TRAVEL_S

    def _await(self, kind, timeout_s):
        self._time.host_s = max(self._time.host_s, self._arrives_s)
        return self._reply, np.zeros(8, np.complex64)


@pytest.mark.parametrize("ppm", [0, 50, -50])
def test_samples_come_when_they_are_due_after_any_number_of_frames(ppm, monkeypatch):
    monkeypatch.setattr(client, "time", time := MadeUpTime(ppm))
    radio, errors_s = AnsweredAtOnce(time), []
    for end in range(_FRAME, 10_000 * _FRAME, _FRAME):
        radio.read(end - 8, 8)
        errors_s.append(time.emulator_s - end / radio.rate)
    radio.close()
    assert max(np.abs(errors_s)) < 3 * _TRAVEL_S
