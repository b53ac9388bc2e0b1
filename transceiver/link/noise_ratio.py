"""How much noisier the downlink is than the uplink, which the precoder's ridge needs to know."""

import math

from transceiver.metrics.records import FrameRecord, Levels

_MEMORY = 0.98
# A silent slot gives its noise to about 7 %. One that is this many times off the mean is an outlier.
_OUTLIER_NOISE = 3.0
# Both directions fade together. In fast fading the beacon's power is still a rough guide to the uplink's.
_OUTLIER_BALANCE = 10.0
# After this many outliers in a row, it is the mean that is wrong.
_CHANGED_AFTER = 3


class NoiseRatio:
    """Running means of both ends' levels, which leave out a short burst of interference. It starts at `initial`."""

    def __init__(self, initial: float = 1.0) -> None:
        self._initial = initial
        self.reset()

    @property
    def value(self) -> float:
        """The uplink's SNR over the downlink's, in recent frames."""
        up_signal, up_noise, down_signal, down_noise = self._sums
        if min(self._sums) <= 0:
            return self._initial
        return min(max(up_signal / up_noise * down_noise / down_signal, 1e-4), 1e4)

    def reset(self) -> None:
        self._sums, self._weight, self._outliers = [0.0] * 4, 0.0, 0

    def take(self, record: FrameRecord) -> None:
        """Take a frame that the UE has reported."""
        up, down = record.uplink.levels, record.downlink.levels
        if not (up and down and record.uplink.found and record.beacon_found):
            return
        latest = up.signal, up.noise, down.signal, down.noise
        if not math.isfinite(sum(latest)):
            return
        if not self._is_usual(up, down):
            self._outliers += 1
            if self._outliers < _CHANGED_AFTER:
                return
            self.reset()
        self._sums = [_MEMORY * old + new for old, new in zip(self._sums, latest, strict=True)]
        self._weight, self._outliers = _MEMORY * self._weight + 1, 0

    def _is_usual(self, up: Levels, down: Levels) -> bool:
        up_signal, up_noise, down_signal, down_noise = self._sums
        return (
            _within(up.noise * self._weight, up_noise, _OUTLIER_NOISE)
            and _within(down.noise * self._weight, down_noise, _OUTLIER_NOISE)
            and _within(
                (up.signal + up.noise) * (down_signal + down_noise),
                (down.signal + down.noise) * (up_signal + up_noise),
                _OUTLIER_BALANCE,
            )
        )


def _within(value: float, usual: float, factor: float) -> bool:
    return usual / factor <= value <= usual * factor
