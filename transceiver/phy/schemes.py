"""The built-in downlink schemes, and what the rest of the program needs to know about each."""

from typing import NamedTuple


class PrecoderTraits(NamedTuple):
    """The defaults are those of a plug-in.

    Attributes:
        precodes: whether the downlink depends on the channel at all.
        symbol_level: whether it is SLP, so that `link.solver` applies.
        regularised: whether it takes the UE's noise into account.
        conventional: whether the downlink is pilots and plain data, for an MMSE receiver.
    """

    precodes: bool = True
    symbol_level: bool = False
    regularised: bool = True
    conventional: bool = False


PRECODERS = {
    "rslp": PrecoderTraits(symbol_level=True),
    "slp": PrecoderTraits(symbol_level=True, regularised=False),
    "mmse": PrecoderTraits(),
    "zf": PrecoderTraits(regularised=False),
    "none": PrecoderTraits(precodes=False, regularised=False),
    "mmse-receiver": PrecoderTraits(precodes=False, conventional=True),
}


def precoder_traits(name: str) -> PrecoderTraits:
    """Those of a built-in precoder or a plug-in."""
    return PRECODERS.get(name, PrecoderTraits())
