"""How much noisier the downlink is than the uplink, which the precoder's ridge needs to know."""

import math

from transceiver.link.control.messages import Levels, Report

_MEMORY = 0.98
# A silent slot gives its noise to about 7 %. One that is this many times off the mean met something else.
_ODD_NOISE = 3.0
# Both directions fade together. In fast fading the beacon's power is still a rough guide to the uplink's.
_ODD_BALANCE = 10.0
# After this many odd frames in a row, it is the mean that is wrong.
_CHANGED_AFTER = 3
_MOST_UNREPORTED = 256


class NoiseRatio:
    """Joins both ends' levels frame by frame. A burst of interference does not outlast itself in their means."""

    def __init__(self) -> None:
        self._uplinks: dict[int, Levels] = {}
        self.forget()

    @property
    def value(self) -> float:
        """The uplink's SNR over the downlink's, in recent frames."""
        up_signal, up_noise, down_signal, down_noise = self._sums
        return min(max(up_signal / up_noise * down_noise / down_signal, 1e-4), 1e4) if min(self._sums) > 0 else 1.0

    def forget(self) -> None:
        """Start the means again."""
        self._sums, self._weight, self._odd = [0.0] * 4, 0.0, 0

    def hear(self, frame: int, uplink: Levels) -> None:
        """Take the levels of an uplink that was found."""
        self._uplinks[frame] = uplink
        if len(self._uplinks) > _MOST_UNREPORTED:
            del self._uplinks[next(iter(self._uplinks))]

    def take(self, report: Report) -> None:
        """Take the UE's levels of the same frame."""
        up, down = self._uplinks.pop(report.frame, None), report.levels
        if not (up and down and report.beacon):
            return
        news = up.signal, up.noise, down.signal, down.noise
        if not math.isfinite(sum(news)):
            return
        if not self._is_usual(up, down):
            self._odd += 1
            if self._odd < _CHANGED_AFTER:
                return
            self.forget()
        self._sums = [_MEMORY * old + new for old, new in zip(self._sums, news, strict=True)]
        self._weight, self._odd = _MEMORY * self._weight + 1, 0

    def _is_usual(self, up: Levels, down: Levels) -> bool:
        up_signal, up_noise, down_signal, down_noise = self._sums
        return (
            _within(up.noise * self._weight, up_noise, _ODD_NOISE)
            and _within(down.noise * self._weight, down_noise, _ODD_NOISE)
            and _within(
                (up.signal + up.noise) * (down_signal + down_noise),
                (down.signal + down.noise) * (up_signal + up_noise),
                _ODD_BALANCE,
            )
        )


def _within(value: float, usual: float, factor: float) -> bool:
    return usual / factor <= value <= usual * factor
