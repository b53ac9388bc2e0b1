"""The radio libraries, imported only when a radio is opened. The error for a missing one says how to install it."""

from importlib import import_module
from types import ModuleType

from transceiver.support.errors import LinkError

_SOAPY_FIX = (
    "With conda, run `conda install -c conda-forge soapysdr`. On Debian or Ubuntu, run "
    "`sudo apt install python3-soapysdr`, and then `python scripts/link_soapysdr.py` in afdm's folder."
)
MODULE_FIXES = {
    "uhd": "Run `conda install -c conda-forge soapysdr-module-uhd`, or `sudo apt install soapysdr-module-uhd`.",
    "plutosdr": "Run `conda install -c conda-forge soapysdr-module-plutosdr`, or use --radio pluto:ip:ADDRESS.",
}
_PYADI_FIX = 'Run `pip install ".[pluto]"` in afdm\'s folder.'
_LIBIIO_FIX = "Run `conda install -c conda-forge 'libiio<1'`, or `sudo apt install libiio0`."


def load_soapy() -> ModuleType:
    try:
        return import_module("SoapySDR")
    except ImportError as error:
        raise LinkError("radio", f"SoapySDR's Python binding is missing ({error}). {_SOAPY_FIX}") from None


def load_libiio() -> ModuleType:
    """libiio's binding, which is installed with pyadi-iio."""
    return _load_for_pluto("iio")


def load_pyadi() -> tuple[ModuleType, ModuleType]:
    """pyadi-iio, and libiio's binding."""
    iio = load_libiio()
    return _load_for_pluto("adi"), iio


def _load_for_pluto(name: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError as error:
        raise LinkError("radio", f"pyadi-iio is missing ({error}). {_PYADI_FIX}") from None
    except (AttributeError, OSError, TypeError):
        # This is how the binding fails when ctypes finds no library, or one of another major version.
        raise LinkError("radio", f"the libiio C library, version 0.x, is missing. {_LIBIIO_FIX}") from None
