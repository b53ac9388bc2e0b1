"""What the base station notes about one frame."""

from dataclasses import dataclass
from typing import NamedTuple

from transceiver.link.control.messages import Burst, Levels


class Outlook(NamedTuple):
    """What the tracker expects. Powers are on the uplink's scale, and `spread` is in subcarrier spacings."""

    power: float
    error: float
    noise: float
    spread: float
    with_history: bool


@dataclass
class Record:
    """Each field keeps its default if the frame did not get that far."""

    frame: int
    levels: Levels | None = None
    found: bool = False
    prediction: Outlook | None = None
    fallback: bool = False
    sent: bool = False
    late: bool = False
    turnaround_s: float | None = None
    uplink: Burst | None = None
