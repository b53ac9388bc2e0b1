"""Write the channels that the BS measured, in the form that the emulator plays back."""

from pathlib import Path

import msgspec
import numpy as np

from transceiver.dsp.arrays import power
from transceiver.dsp.channel import TapChannel
from transceiver.emulator.channel.measured import ChannelFileHeader, Snapshot
from transceiver.phy.config import Plan
from transceiver.support.files import write_bytes

_MOST_FRAMES = 10_000
# Lines, and taps at the edges, are left out while they hold less than this share of the power.
_NEGLIGIBLE = 1e-3


class ChannelExport:
    """Keeps the first `_MOST_FRAMES` channels that it is given."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._lines = plan, list[bytes]()

    def __len__(self) -> int:
        return len(self._lines)

    def add(self, channel: TapChannel) -> None:
        """Take the tracker's channel of one frame."""
        plan, n = self._plan, self._plan.waveform.n
        profile = channel.profile(plan.pilot_rows * plan.waveform.length / n)
        if len(self) >= _MOST_FRAMES or not 0 < profile.sum() < np.inf:
            return
        shares = profile.cumsum() / profile.sum()
        first, last = np.searchsorted(shares, [_NEGLIGIBLE, 1 - _NEGLIGIBLE])
        doppler, taps = channel.doppler, channel.taps[:, first : last + 1]
        strengths = power(taps).sum(axis=1)
        kept = strengths >= min(_NEGLIGIBLE * profile.sum(), strengths.max())
        doppler, taps = doppler[kept], taps[kept]
        # The UE's frequency correction has shifted all lines alike, and it will again.
        doppler = doppler - (doppler.min() + doppler.max()) / 2
        # The tracker's time begins in the uplink, and the emulator's with the frame.
        taps = taps * np.exp(-2j * np.pi * doppler * (plan.uplink_start + plan.waveform.prefix) / n)[:, None]
        # The tracker sees the signal at 0 Hz, and the emulator sees it beside the oscillator.
        taps = taps * np.exp(2j * np.pi * plan.centre * plan.oversampling * np.arange(taps.shape[1]))
        doppler_hz = doppler * plan.settings.waveform.spacing
        snapshot = Snapshot(float(profile.sum()), doppler_hz.tolist(), taps.real.tolist(), taps.imag.tolist())
        self._lines.append(msgspec.json.encode(snapshot))

    def write(self, path: Path, source: str) -> None:
        """`source` is what the recording came from."""
        header = ChannelFileHeader(source=source, tap_spacing_s=1 / self._plan.rate_hz)
        write_bytes(path, b"\n".join([msgspec.json.encode(header), *self._lines, b""]))
