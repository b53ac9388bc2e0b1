"""The part of the settings that the signal path may know."""

from functools import lru_cache

from transceiver.dsp.waveform.afdm import Waveform
from transceiver.phy.config import Algorithms, PhyConfig
from transceiver.settings.schema import Settings


@lru_cache(64)
def phy_config(settings: Settings) -> PhyConfig:
    """It holds no seed, and nothing of the true channel or the front end. Equal settings share one."""
    shape, frame, link, radio = settings.waveform, settings.frame, settings.link, settings.radio
    ocdm = 1 / (2 * shape.subcarriers)
    c1, c2 = {"afdm": (shape.c1, shape.c2), "ofdm": (0.0, 0.0), "ocdm": (ocdm, ocdm)}[shape.kind]
    return PhyConfig(
        Waveform(shape.subcarriers, c1, c2, shape.prefix),
        Algorithms(link.estimator, link.omp_atoms, link.precoder, link.solver, link.predict, link.history),
        modulation=link.modulation,
        spacing_hz=shape.spacing,
        carrier_hz=radio.frequency,
        oversampling=radio.oversampling,
        backoff_db=radio.backoff,
        taps=link.taps,
        max_doppler_hz=link.max_doppler,
        pilot_root=shape.pilot_root,
        uplink_symbols=frame.uplink_symbols,
        pilots=frame.pilots,
        downlink_symbols=frame.downlink_symbols,
        guard_s=frame.guard,
        lead_s=link.lead,
    )
