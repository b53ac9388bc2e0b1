"""The noise at both ends over many frames: its usual level, and the ratio that the precoder's ridge needs."""

import math
from collections import deque
from statistics import median

from msgspec.structs import replace

from transceiver.metrics.records import FrameRecord, Levels, SlotRecord

_MEMORY = 0.98
# A silent slot gives its noise to about 7 %. One that is this many times off the mean is an outlier.
_OUTLIER_NOISE = 3.0
# Both directions fade together. In fast fading the beacon's power is still a rough guide to the uplink's.
_OUTLIER_BALANCE = 10.0
# After this many outliers in a row, it is the mean that is wrong.
_CHANGED_AFTER = 3
# The usual noise is the median of this many frames. A slip spoils fewer than half as many.
_USUAL_FRAMES = 41


class UsualNoise:
    """Keeps a burst that has strayed into one end's silent slot from passing for its noise."""

    def __init__(self) -> None:
        self._recent = deque[float](maxlen=_USUAL_FRAMES)

    def screen(self, record: SlotRecord) -> None:
        """Mark a slot whose noise is an outlier, and give it the usual one."""
        if (levels := record.levels) is None or not 0 < levels.noise < math.inf:
            return
        self._recent.append(levels.noise)
        # The least is far quicker to find than the median, and nearly always enough.
        if levels.noise <= _OUTLIER_NOISE * min(self._recent):
            return
        if levels.noise > _OUTLIER_NOISE * (usual := median(self._recent)):
            record.disturbed = True
            record.levels = replace(levels, signal=levels.signal + levels.noise - usual, noise=usual, tone=0.0)


class NoiseRatio:
    """Running means of both ends' levels, which leave out a short burst of interference.

    Attributes:
        value: the uplink's SNR over the downlink's, in recent frames. It starts at `initial`.
    """

    def __init__(self, initial: float = 1.0) -> None:
        self._initial = initial
        self.reset()

    def reset(self) -> None:
        self._sums, self._weight, self._outliers, self.value = (0.0, 0.0, 0.0, 0.0), 0.0, 0, self._initial

    def take(self, record: FrameRecord) -> None:
        """Take a frame that the UE has reported."""
        up, down = record.uplink.levels, record.downlink.levels
        if not (up and down and record.uplink.found and record.beacon_found):
            return
        if not math.isfinite(up.signal + up.noise + down.signal + down.noise):
            return
        if not self._is_usual(up, down):
            self._outliers += 1
            if self._outliers < _CHANGED_AFTER:
                return
            self.reset()
        up_signal, up_noise, down_signal, down_noise = self._sums
        self._sums = up_signal, up_noise, down_signal, down_noise = (
            _MEMORY * up_signal + up.signal,
            _MEMORY * up_noise + up.noise,
            _MEMORY * down_signal + down.signal,
            _MEMORY * down_noise + down.noise,
        )
        self._weight, self._outliers, self.value = _MEMORY * self._weight + 1, 0, self._initial
        if min(self._sums) > 0:
            self.value = min(max(up_signal / up_noise * down_noise / down_signal, 1e-4), 1e4)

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
