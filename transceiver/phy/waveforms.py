"""The waveform that the settings name: AFDM, one of its special cases, OTFS or a plug-in."""

import math
from functools import partial

import numpy as np

from transceiver.dsp.arrays import Array
from transceiver.dsp.waveform.afdm import Waveform
from transceiver.dsp.waveform.spread import SpreadWaveform, otfs, squarest_grid
from transceiver.phy.parameters import WaveformSettings
from transceiver.support.errors import InputError
from transceiver.support.plugin_files import PluginError, is_plugin, load, plugin_errors

MAX_PLUGIN_SUBCARRIERS = 1024
"""A plug-in's transform is applied as a matrix."""


def make_waveform(shape: WaveformSettings, max_doppler: float) -> Waveform:
    """`max_doppler` is in subcarrier spacings. No plug-in is run until a symbol is modulated. Raises InputError."""
    n = shape.subcarriers
    if shape.kind == "otfs":
        if n % (bins := shape.doppler_bins or squarest_grid(n)) or not 1 < bins < n:
            raise InputError(
                f"OTFS cannot lay out {n} values in {bins} Doppler bin{'s' * (bins > 1)} of two or more delays. "
                "Choose a waveform.subcarriers that waveform.doppler_bins divides, such as 64 and 8."
            )
        return otfs(n, bins, shape.prefix)
    if is_plugin(shape.kind):
        if n > MAX_PLUGIN_SUBCARRIERS:
            raise InputError(f"a plug-in's waveform can have {MAX_PLUGIN_SUBCARRIERS} subcarriers. Use fewer than {n}.")
        return SpreadWaveform(n, shape.prefix, "PluginWaveform", partial(_matrix_of, shape.kind, n))
    # A sample of delay moves a path by 2N·c1 subcarriers, which must be more than two Dopplers can differ by.
    usual = (2 * max(math.ceil(max_doppler - 1e-9), 1) + 1) / (2 * n)
    afdm, ocdm = (usual if shape.c1 is None else shape.c1, shape.c2), (1 / (2 * n), 1 / (2 * n))
    return Waveform(n, *{"afdm": afdm, "ofdm": (0.0, 0.0), "ocdm": ocdm}[shape.kind], shape.prefix)


def _matrix_of(name: str, n: int) -> Array:
    """That of `Class(n).modulate(x)`, found column by column. One more symbol shows whether it is linear."""
    probe = np.exp(1j * np.arange(n) ** 2)
    with plugin_errors(name):
        modulate = load(name)(n).modulate
        *columns, probed = (np.array(modulate(x.copy()), complex) for x in (*np.eye(n, dtype=complex), probe))
    if wrong := [each.shape for each in (*columns, probed) if each.shape != (n,)]:
        fault = f"returned shape {wrong[0]}. Return ({n},) samples, with no prefix"
    elif not np.allclose((matrix := np.array(columns).T) @ probe, probed, atol=1e-3):
        fault = "is not linear. Leave out any clipping, conjugation or scaling that depends on x"
    elif not np.allclose(matrix.conj().T @ matrix, np.eye(n), atol=1e-4):
        fault = 'is not unitary. Keep the energy of x, as np.fft.ifft(x, norm="ortho") does'
    else:
        return matrix
    raise PluginError(f"the plug-in {name} {fault}.")
