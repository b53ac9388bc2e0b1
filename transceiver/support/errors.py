"""The errors and warnings that a command reports without a traceback."""

from typing import Literal

Stage = Literal[
    "control",
    "radio",
    "no signal",
    "clipping",
    "no beacon",
    "frequency out of range",
    "mirrored spectrum",
    "uplink estimate",
    "prediction",
    "late bursts",
    "downlink sync",
    "interference",
    "delay spread",
    "reciprocity",
    "lost samples",
    "slow rise",
    "output",
    "plug-in",
    "interrupted",
]


class InputError(ValueError):
    """A setting or file is wrong. The message names the cause and the fix. Commands exit with 2."""


class InputWarning(UserWarning):
    """Input is legal, but may not mean what its author intended. The message says how it was read."""


class NumericalError(ValueError):
    """The arithmetic has no answer for one burst, as when its channel is zero. The link falls back, and counts that."""


class LinkError(RuntimeError):
    """A run cannot go on. Commands exit with 1."""

    def __init__(self, stage: Stage, message: str) -> None:
        super().__init__(message)
        self.stage = stage


class SessionLost(LinkError):
    """A session cannot go on, but a new one might: a peer or a radio is gone, and may return."""
