"""An emulated radio's estimate of the emulator's clock, over a long run in made-up time."""

from types import SimpleNamespace

import numpy as np
import pytest
from helpers import settings

from transceiver.radio.base import RadioInfo
from transceiver.radio.emulated import client, wire
from transceiver.radio.tuning import tuning_of

_TRAVEL_S, _FRAME = 30e-6, 50_000


class AnsweredAtOnce(client.EmulatedRadio):
    """Its emulator has every read's samples early, as it does when the other end has written ahead."""

    def __init__(self, ppm):
        self.host_s, self._speed, run = 100.0, 1 + 1e-6 * ppm, settings()
        self.rate = (tuning := tuning_of(run)).sample_rate
        self.time = SimpleNamespace(perf_counter=lambda: self.host_s, monotonic=lambda: self.host_s, sleep=self._pass)
        self.open = lambda: super(AnsweredAtOnce, self).__init__(
            "inproc://nobody", wire.Open(wire.VERSION, "bs", tuning), run.run, lambda: None
        )

    @property
    def emulator_s(self):
        return (self.host_s - 100) * self._speed

    def _pass(self, seconds):
        self.host_s += seconds

    def _open(self, *_):
        return wire.Opened(RadioInfo("emulated", "", True, False, 0.0, 0.0, {}), wire.CounterReading(0, 0, 0.0, 0.0))

    def _send(self, request, samples=None):
        end = request.start + request.count
        self._reply = wire.Samples(wire.CounterReading(end, end, end / self.rate, self.emulator_s), [])
        self._arrives_s = self.host_s + _TRAVEL_S

    def _await(self, kind, timeout_s):
        self.host_s = max(self.host_s, self._arrives_s)
        return self._reply, np.zeros(8, np.complex64)


@pytest.mark.parametrize("ppm", [0, 50, -50])
def test_samples_come_when_they_are_due_after_any_number_of_frames(ppm, monkeypatch):
    radio = AnsweredAtOnce(ppm)
    monkeypatch.setattr(client, "time", radio.time)
    radio.open()
    errors_s = []
    for end in range(_FRAME, 10_000 * _FRAME, _FRAME):
        radio.read(end - 8, 8)
        errors_s.append(radio.emulator_s - end / radio.rate)
    radio.close()
    assert max(np.abs(errors_s)) < 3 * _TRAVEL_S
