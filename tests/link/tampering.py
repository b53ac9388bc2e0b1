"""An in-process link whose received samples are spoilt for a while, and whose bursts are checked."""

import math

import msgspec
import numpy as np


def _noise(samples, rng, rms):
    return rng.normal(size=(len(samples), 2)).view(complex)[:, 0] * rms / 2**0.5


def _tone(samples, amplitude):
    return amplitude * np.exp(2j * np.pi * 0.23 * np.arange(len(samples)))


def _some(value, count):
    def spoil(samples, rng):
        samples[rng.integers(len(samples), size=count)] = value
        return samples

    return spoil


def _limited(samples, gain, limit):
    return np.clip(gain * samples.view(np.float32), -limit, limit).view(np.complex64)


def _loud_start(samples, rng):
    """Over the silent slot, where the noise is measured, and not over the burst."""
    if len(samples) > 5000:
        samples[:900] += _noise(samples[:900], rng, 0.18)
    return samples


SPOILERS = {
    "silence": lambda samples, _: np.zeros_like(samples),
    "noise": lambda samples, rng: _noise(samples, rng, 0.3),
    "tone": lambda samples, _: _tone(samples, 0.5),
    "dc": lambda samples, _: np.full_like(samples, 1 + 1j),
    "added noise": lambda samples, rng: samples + _noise(samples, rng, 0.3),
    "added tone": lambda samples, _: samples + _tone(samples, 0.1),
    "loud start": _loud_start,
    "clipped": lambda samples, _: _limited(samples, 100, 1),
    "squashed": lambda samples, _: _limited(samples, 1, 0.03),
    "faint": lambda samples, _: samples * np.float32(1e-12),
    "loud": lambda samples, _: samples * np.float32(3e3),
    "nan": lambda samples, _: np.full_like(samples, np.nan),
    "inf": lambda samples, _: np.full_like(samples, np.inf),
    "1e30": lambda samples, _: samples * np.float32(1e30),
    "one nan": _some(np.nan, 1),
    "one inf": _some(complex(0, -np.inf), 1),
    "one 1e30": _some(1e30, 1),
    "clicks": _some(900, 3),
    "random bits": lambda samples, rng: np.frombuffer(rng.bytes(samples.nbytes), np.complex64).copy(),
}


class Tampered:
    """Wraps the radios of a `Simulation`. A burst that is not finite, or is too strong, fails the test."""

    def __init__(self, link, auditor=None):
        self.link, self._auditor = link, auditor
        self._rng, self._spoilers, self._down, self._up = np.random.default_rng(0), {}, {}, {}
        for role, radio in link.radios.items():
            radio.read, radio.write = self._reader(role, radio.read), self._writer(radio.write)
        step = link.ue.step

        def noting():
            report, record = step()
            self._down[report.frame] = report.downlink
            return report, record

        link.ue.step = noting

    def run(self, count, **spoilers):
        """Run so many frames, with bs= and ue= as names of `SPOILERS`, and return their numbers."""
        self._spoilers, frames = spoilers, range(self.link.bs.loop.frame, self.link.bs.loop.frame + count)
        for frame in frames:
            self.record = next(iter(self.link.bs.loop.step()), None)
            self._up[frame] = self.record and self.record.uplink.counts
            self.link.step_ue()
        self._spoilers = {}
        return frames

    def errors(self, frames):
        """The bit errors in these frames, down and up. A frame that was missed has infinitely many."""
        return [
            sum(bursts[frame].errors if bursts.get(frame) else math.inf for frame in frames)
            for bursts in (self._down, self._up)
        ]

    def result(self):
        """End the run here, and check that its counts are whole and its figures are numbers."""
        self.link.bs.loop.abandon()
        result = self.link.result(self.link.bs.monitor.diagnosis(final=True))
        assert result.frames.planned == result.frames.delivered + result.frames.lost
        assert all(map(math.isfinite, _numbers(msgspec.to_builtins((result, self._auditor and self._auditor.run())))))
        return result

    def _reader(self, role, read):
        def spoilt(start, count):
            samples = read(start, count)
            if role in self._spoilers:
                samples = SPOILERS[self._spoilers[role]](samples, self._rng).astype(np.complex64)
            return samples

        return spoilt

    def _writer(self, write):
        parts = []

        def checked(start, samples, more=False):
            parts.append(abs(samples.astype(complex)) ** 2)
            assert abs(samples.view(np.float32)).max(initial=0) <= 1
            assert np.concatenate(parts, axis=-1).mean() <= 1.0001 * self.link.config.level**2
            if not more:
                parts.clear()
            write(start, samples, more)

        return checked


def _numbers(value):
    if isinstance(value, float):
        yield value
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _numbers(item)
