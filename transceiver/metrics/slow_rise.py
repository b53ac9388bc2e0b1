"""Tells from the uplink's samples whether the UE's transmitter is still settling when its bursts begin."""

import math
from functools import cached_property

import numpy as np

from transceiver.dsp.arrays import Array, power
from transceiver.dsp.sync.uplink import UplinkSync
from transceiver.metrics.records import FrameRecord, Observer, Reception
from transceiver.metrics.result import Diagnosis
from transceiver.phy.config import PhyConfig
from transceiver.phy.sync import uplink_sync

_MIN_BURSTS, _ENOUGH_BURSTS = 8, 32
# A link that works has locked on its uplink after fewer bursts than this.
_SEARCH_AFTER = 12
# The first symbol is too weak below this share of a later one's power: of its own kind, or of the other. In multipath
# a pilot and data do not arrive equally strong.
_WEAK_AMONG_EQUALS, _WEAK = 0.9, 0.75
_STANDARD_ERRORS = 4


class SlowRise(Observer):
    """Compares the first symbol of one user's bursts with a symbol soon after it, which has met the same channel.

    It looks only at the first bursts of a session, since a radio's rise does not change.
    """

    def __init__(self, config: PhyConfig) -> None:
        self._config, slot = config, config.uplink
        equals = slot.known_rows if slot.known_rows[0] == 0 else slot.data_rows
        self._later, self._limit = (int(equals[1]), _WEAK_AMONG_EQUALS) if len(equals) > 1 else (1, _WEAK)
        self._powers: list[tuple[float, float]] = []
        self._looked = self._unlocked = 0

    def on_frame(self, record: FrameRecord) -> None:
        heard = record.uplinks[0].signals.reception if self._looked < _ENOUGH_BURSTS and record.uplinks else None
        if not (heard and heard.levels and heard.levels.signal > (noise := heard.levels.noise)):
            return
        self._unlocked += heard.symbols is None
        if heard.symbols is None and self._unlocked <= _SEARCH_AFTER:
            return
        self._looked += 1
        if (symbols := self._search(heard, noise) if heard.symbols is None else heard.symbols) is not None:
            rows = symbols[..., [0, self._later], self._config.waveform.prefix :]
            first, later = power(rows).mean(axis=-1).reshape(-1, 2).mean(axis=0) - noise
            # A burst that was cut whole symbols too early begins with noise alone.
            if first > noise and later > 0:
                self._powers.append((first, later))

    def diagnosis(self) -> Diagnosis | None:
        if len(self._powers) < _MIN_BURSTS:
            return None
        ratios = np.log([first / later for first, later in self._powers])
        standard_error = ratios.std(ddof=1) / math.sqrt(len(ratios))
        if not ratios.mean() < min(math.log(self._limit), -_STANDARD_ERRORS * standard_error):
            return None
        return Diagnosis(
            "slow rise",
            f"the first symbol of the UE's bursts arrives {-10 * ratios.mean() / math.log(10):.1f} dB weaker than "
            "those just after it, so its transmitter is still settling. Lengthen radio.lead_in at the BS. The HIL "
            "suite measures how long it must be (on the emulator, five times frontend.tx_settling).",
        )

    def _search(self, heard: Reception, noise: float) -> Array | None:
        """The BS does not lock on a burst whose first pilot is far too weak, so that one is sought here."""
        baseband = heard.baseband
        burst = baseband and self._sync.measure(baseband, self._sync.scan(baseband), noise)
        return burst.symbols if burst else None

    @cached_property
    def _sync(self) -> UplinkSync:
        return uplink_sync(self._config, self._config.uplink)
