"""The sections of the settings that the signal path may know, and the traits of each precoder that they can name."""

from typing import Annotated, Literal, NamedTuple

from msgspec import Meta, Struct

MAX_ANTENNAS = 8
USUAL_LEAD_S, MAX_LEAD_S = 4e-3, 0.5


class PrecoderTraits(NamedTuple):
    """The defaults are those of a plug-in.

    Attributes:
        precodes: whether the downlink depends on the channel at all.
        symbol_level: whether it is SLP, so that `link.solver` applies.
        regularised: whether it takes the UE's noise into account.
        conventional: whether the downlink is pilots and plain data, for a receiver with an estimator and a detector.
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
    return PRECODERS.get(name, PrecoderTraits())


def about(text: str, unit: str = "", low: float | None = None, high: float | None = None) -> Meta:
    """A setting's meaning, unit and limits."""
    return Meta(description=text, extra={"unit": unit, "low": low, "high": high})


def about_each_user(text: str) -> Meta:
    """A setting that is kept as text with one value for each user, and may be given as a list."""
    return Meta(description=text, extra={"unit": "", "low": None, "high": None, "takes_list": True})


def _scheme(text: str, *built_in: str) -> Meta:
    """A setting that takes one of these names, or a plug-in as FILE.py:CLASS."""
    return Meta(description=text, extra={"unit": "", "low": None, "high": None, "built_in": built_in})


class Section(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A group of settings."""


class WaveformSettings(Section, frozen=True):
    kind: Annotated[
        str,
        _scheme("OFDM has c1 = c2 = 0, and OCDM c1 = c2 = 1/(2N). Or FILE.py:CLASS.", "afdm", "ofdm", "ocdm", "otfs"),
    ] = "afdm"
    subcarriers: Annotated[int, about("N.", low=16, high=4096)] = 64
    spacing: Annotated[float, about("Subcarrier spacing.", "Hz", 100, 1e6)] = 15e3
    c1: Annotated[
        float | None,
        about("Chirp rate in time. Auto: 3/(2N), or 5/(2N) if link.max_doppler is over a spacing.", low=-1e3, high=1e3),
    ] = None
    c2: Annotated[float | None, about("Chirp rate across subcarriers. Auto: 1/(2πN).", low=-1e3, high=1e3)] = None
    prefix: Annotated[int, about("Samples in the chirp-periodic prefix.", low=0, high=4096)] = 16
    pilot_root: Annotated[
        int | None,
        about("The Zadoff-Chu root. Auto: the one with low coherence and PAPR.", low=1, high=4095),
    ] = None
    doppler_bins: Annotated[
        int | None, about("Of OTFS, whose other axis has N over this. Auto: the squarest grid.", low=2, high=256)
    ] = None


class FrameSettings(Section, frozen=True):
    uplink_symbols: Annotated[int, about("Uplink symbols, pilots included.", low=2, high=256)] = 48
    pilots: Annotated[int, about("Pilots among them, spread evenly. 1 is the paper's frame.", low=1, high=255)] = 32
    downlink_symbols: Annotated[
        int, about("Downlink data symbols. Eight sync symbols are added.", low=1, high=1024)
    ] = 40
    guard: Annotated[float, about("Silence before and after the beacon, at least.", "s", 0, 0.1)] = 0.35e-3
    cycle: Annotated[
        float | None, about("One short uplink and downlink. Auto: one long cycle in each frame.", "s", 0.5e-3, 0.1)
    ] = None
    pilot_kind: Annotated[
        Literal["zadoff-chu", "embedded"],
        about("A symbol of its own or, in the paper's frame, one value between guards in each symbol."),
    ] = "zadoff-chu"


class LinkSettings(Section, frozen=True):
    modulation: Annotated[
        Literal["qpsk", "bpsk", "8psk", "16psk", "16qam", "64qam"], about("Both directions use it.")
    ] = "qpsk"
    estimator: Annotated[
        str,
        _scheme(
            "SBL with or without the Laplace prior, a baseline, or FILE.py:CLASS.", "sbl", "sbl-gaussian", "omp", "mmse"
        ),
    ] = "sbl"
    omp_atoms: Annotated[
        int | None, about("How many atoms OMP takes. Auto: until only noise is left.", low=1, high=2048)
    ] = None
    precoder: Annotated[str, _scheme("Regularised SLP, the paper's SLP, a baseline, or FILE.py:CLASS.", *PRECODERS)] = (
        "rslp"
    )
    predictor: Annotated[str, _scheme("What predicts the downlink's channel. Or FILE.py:CLASS.", "tracker")] = "tracker"
    detector: Annotated[
        str, _scheme("For the uplink and the conventional receiver. Or FILE.py:CLASS.", "mmse", "one-tap")
    ] = "mmse"
    solver: Annotated[Literal["fast", "osqp", "socp"], about("What solves SLP.")] = "fast"
    fec: Annotated[bool, about("Send packets, protected by a Reed-Solomon code.")] = False
    lead: Annotated[
        float | None,
        about("From the uplink's end to the downlink's start, at least. Auto: timed at start-up.", "s", 0, MAX_LEAD_S),
    ] = USUAL_LEAD_S
    predict: Annotated[bool, about("False holds the last estimate, as the paper does.")] = True
    history: Annotated[bool, about("Use the frames before, where they improve the prediction.")] = True
    taps: Annotated[
        int | None,
        about("The estimator's window. Auto: prefix + 1, at most N/4 + 1 and 257.", low=1, high=513),
    ] = None
    max_doppler: Annotated[
        float | None,
        about("The highest Doppler that the receivers allow for, up to 2 spacings. Auto: 0.16.", "Hz", 0, 1e6),
    ] = None
    users: Annotated[
        int, about("UEs that share the downlink, at most one for each antenna.", low=1, high=MAX_ANTENNAS)
    ] = 1
    user: Annotated[
        int | None, about("Which of them this UE is, from 0. Auto: the BS assigns one.", low=0, high=MAX_ANTENNAS - 1)
    ] = None
