"""An AFDM link with sparse Bayesian channel estimation and symbol-level precoding.

The names in `__all__` are the public Python interface. Submodules are private and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from transceiver.dsp.channel import Paths
    from transceiver.dsp.estimation.mmse import MmseEstimator
    from transceiver.dsp.estimation.omp import OmpEstimator
    from transceiver.dsp.estimation.sbl import SblEstimator
    from transceiver.dsp.modulation import Psk, Qam16
    from transceiver.dsp.pilots import zadoff_chu
    from transceiver.dsp.precoding.precoders import SlpPrecoder
    from transceiver.dsp.waveform.afdm import Waveform
    from transceiver.metrics.result import Result
    from transceiver.runtime.api import run_link

__version__ = "0.1.0"
__all__ = [
    "MmseEstimator",
    "OmpEstimator",
    "Paths",
    "Psk",
    "Qam16",
    "Result",
    "SblEstimator",
    "SlpPrecoder",
    "Waveform",
    "run_link",
    "zadoff_chu",
]

# Loaded on first use, so that `afdm --help` does not wait for numba.
_HOMES = {
    "MmseEstimator": "dsp.estimation.mmse",
    "OmpEstimator": "dsp.estimation.omp",
    "Paths": "dsp.channel",
    "Psk": "dsp.modulation",
    "Qam16": "dsp.modulation",
    "Result": "metrics.result",
    "SblEstimator": "dsp.estimation.sbl",
    "SlpPrecoder": "dsp.precoding.precoders",
    "Waveform": "dsp.waveform.afdm",
    "run_link": "runtime.api",
    "zadoff_chu": "dsp.pilots",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
