"""Turns the command's status and the ends' updates into all that the page draws."""

import contextlib
import math
import time
from collections import defaultdict, deque
from collections.abc import Callable
from functools import partial
from statistics import fmean
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace
from scipy.signal import welch

from transceiver.dsp.arrays import Array
from transceiver.metrics.causes import doppler_moments
from transceiver.metrics.intervals import decibels
from transceiver.metrics.result import Diagnosis, UserResult
from transceiver.phy.config import PhyConfig
from transceiver.settings.phy_config import phy_config
from transceiver.view.channel_picture import channel_picture, pilot_times
from transceiver.view.feed import EndUpdate, Status

_KEPT_POINTS, _SPECTRUM_BINS = 300, 256
# The large numbers of a running link cover this time.
_RECENT_S = 5.0
# The channel's mean Doppler is that of this many updates. The UE's carrier is steered if it was in most of this many.
_DOPPLER_UPDATES, _STEERED_UPDATES = 25, 5


class _UserScene:
    """One user's latest of each picture, and the last minute or so of each series.

    Attributes:
        undrawn: for each picture that has newer data, the call that draws it.
    """

    def __init__(self) -> None:
        self._series: dict[str, deque[tuple[float, float | None]]] = defaultdict(lambda: deque(maxlen=_KEPT_POINTS))
        self._counts = deque[tuple[float, UserResult]]()
        self._mean_dopplers_hz, self._carrier_offset_hz = deque[float](maxlen=_DOPPLER_UPDATES), 0.0
        self._steered = deque[bool](maxlen=_STEERED_UPDATES)
        self._pictures: dict[str, Any] = {}
        self._antennas: list[dict[str, Any]] = []
        self.undrawn: dict[int | str, Callable[[], None]] = {}

    def shown(self) -> dict[str, Any]:
        series = {name: list(points) for name, points in self._series.items()}
        return {**self._pictures, "antennas": self._antennas, "series": series, "recent": self._recent()}

    def take_counts(self, counts: UserResult, at_s: float) -> None:
        if self._counts:
            before = self._counts[-1][1]
            if counts.frames.planned < before.frames.planned:
                # A UE has gone on to another BS.
                self._counts.clear()
            elif counts.frames.planned > before.frames.planned:
                for way in ("downlink", "uplink"):
                    self._series[f"{way}_ber"].append((at_s, _between(before, counts, way)["ber"]))
        self._counts.append((at_s, counts))
        while len(self._counts) > 2 and self._counts[1][0] <= at_s - _RECENT_S:
            self._counts.popleft()

    def take_update(self, update: EndUpdate, at_s: float) -> None:
        config = phy_config(update.settings)
        # The BS has the UE's levels too, so with both ends here the UE's own would come twice.
        if update.end == "bs" or not self._antennas:
            for name, value in update.figures.items():
                self._series[name].append((at_s, value))
        self._pictures["sample_rate_hz"] = config.rate_hz * config.oversampling
        if update.points is not None:
            self.undrawn["points"] = partial(self._draw_points, update.points)
        if update.end == "ue":
            self.undrawn["ue"] = partial(self._draw_ue, update)
            return
        self._follow_carrier(update, config)
        self._antennas += [{} for _ in update.slots[len(self._antennas) :]]
        for antenna in range(len(update.slots)):
            self.undrawn[antenna] = partial(self._draw_antenna, update, antenna, config)

    def _follow_carrier(self, update: EndUpdate, config: PhyConfig) -> None:
        """The UE's carrier offset adds to the uplink's Doppler and comes off the beacons', so their mean is true."""
        self._steered.append(update.steered)
        latest = [slots[-1].channel() for slots in update.slots if slots]
        if latest and update.beacon_offset is not None:
            level, moment, _ = np.sum([doppler_moments(channel, pilot_times(config)) for channel in latest], axis=0)
            beacon_hz = update.beacon_offset * config.rate_hz * config.oversampling
            if level and math.isfinite(mean_hz := (moment / level * config.spacing_hz + beacon_hz) / 2):
                self._mean_dopplers_hz.append(mean_hz)
                self._carrier_offset_hz = fmean(self._mean_dopplers_hz) - beacon_hz
        if 2 * sum(self._steered) > len(self._steered):
            self._carrier_offset_hz = 0.0

    def _draw_points(self, points: bytes) -> None:
        self._pictures["points"] = _rounded(np.frombuffer(points, np.float32), 2)

    def _draw_ue(self, update: EndUpdate) -> None:
        self._pictures["spectrum"] = _spectrum(update, 0)

    def _draw_antenna(self, update: EndUpdate, antenna: int, config: PhyConfig) -> None:
        picture = channel_picture(update.slots[antenna], config, self._carrier_offset_hz)
        self._antennas[antenna] = {"spectrum": _spectrum(update, antenna), **picture}

    def _recent(self) -> dict[str, Any] | None:
        """The figures of each direction over the last few seconds."""
        if len(self._counts) < 2:
            return None
        (since, before), (until, latest) = self._counts[0], self._counts[-1]
        recent: dict[str, Any] = {"seconds": until - since, "lost": latest.frames.lost - before.frames.lost}
        for way in ("downlink", "uplink"):
            snrs = [10 ** (db / 10) for at, db in self._series.get(f"{way}_snr", ()) if at >= since and db is not None]
            recent[way] = {**_between(before, latest, way), "snr_db": decibels(fmean(snrs)) if snrs else None}
        return recent


class Scene:
    """The run's state, and what is drawn for each user. To `take` is quick, and only the latest pictures are drawn."""

    def __init__(self) -> None:
        self._users: dict[int, _UserScene] = defaultdict(_UserScene)
        self._shown: dict[str, Any] = {}
        self._trouble: Diagnosis | None = None
        self._troubles_at_ends: dict[tuple[str, int], Diagnosis | None] = {}
        self._own_user = self._turn = 0
        self._began, self._ended = time.monotonic(), False

    def take(self, message: Status | EndUpdate) -> None:
        at_s = round(message.made_at - self._began, 2)
        if isinstance(message, Status):
            self._take_status(message, at_s)
            return
        trouble = message.trouble
        # The BS's diagnosis names the user by itself.
        if trouble and message.end == "ue" and message.settings.link.users > 1:
            trouble = replace(trouble, message=f"UE {message.user}: {trouble.message}")
        self._troubles_at_ends[message.end, message.user] = trouble
        self._users[message.user].take_update(message, at_s)

    def draw(self, budget_s: float = math.inf) -> None:
        """Draw the pictures that have newer data until the time is up. The users take turns."""
        until, users = time.monotonic() + budget_s, list(self._users.values())
        while any(user.undrawn for user in users) and time.monotonic() < until:
            self._turn += 1
            if undrawn := users[self._turn % len(users)].undrawn:
                with contextlib.suppress(ValueError):
                    undrawn.pop(next(iter(undrawn)))()

    def text(self) -> str:
        """The scene as JSON."""
        at_ends = [] if self._ended else [self._troubles_at_ends[key] for key in sorted(self._troubles_at_ends)]
        trouble = next(filter(None, [self._trouble, *at_ends]), None)
        own = _of_one_link(self._users[self._own_user].shown())
        users = {number: user.shown() for number, user in self._users.items()}
        return msgspec.json.encode({**self._shown, **own, "users": users, "diagnosis": trouble}).decode()

    def _take_status(self, status: Status, at_s: float) -> None:
        result = status.result
        config = phy_config(settings := result.settings if result else status.settings)
        self._ended, self._trouble = status.state == "ended", status.trouble
        self._own_user = (result and result.user) or 0
        ideal = _rounded(np.asarray(config.constellation.points, complex).view(float), 4)
        self._shown = {
            "command": status.command,
            "state": status.state,
            "source": result.source if result else status.source,
            "settings": settings,
            "result": result,
            "lead_ms": 1e3 * config.least_lead_s,
            "regions": {"order": config.constellation.order, "qam_step": config.margin if config.qam else None},
            "ideal_points": ideal,
        }
        for user, counts in enumerate(result.users if result else ()):
            self._users[user].take_counts(counts, at_s)


def _of_one_link(user: dict[str, Any]) -> dict[str, Any]:
    """The keys at the top of the JSON, for programs that know only one user and one antenna."""
    antenna = user["antennas"][0] if user["antennas"] else {}
    spectra = {end: own["spectrum"] for end, own in (("bs", antenna), ("ue", user)) if own.get("spectrum")}
    kept = {
        key: own[key] for own in (user, antenna) for key in ("series", "sample_rate_hz", "points", "map") if key in own
    }
    return {**kept, "spectra": spectra}


def _between(before: UserResult, after: UserResult, way: str) -> dict[str, Any]:
    """One direction's figures over the frames that were counted from one result to another."""
    old, new = getattr(before, way), getattr(after, way)
    bits, errors, frames = new.bits - old.bits, new.errors - old.errors, after.frames.planned - before.frames.planned
    carried = new.goodput_bps * after.frames.planned - old.goodput_bps * before.frames.planned
    return {"ber": errors / bits if bits > 0 else None, "goodput_bps": max(carried, 0) / frames if frames else None}


def _spectrum(update: EndUpdate, antenna: int) -> list[float] | None:
    samples = np.frombuffer(update.samples[antenna] if update.samples else b"", np.complex64)
    return _rounded(spectrum_db(samples), 1) if len(samples) >= _SPECTRUM_BINS else None


def spectrum_db(samples: Array) -> Array:
    """Welch's estimate, from −½ to ½ of the sample rate. A tone at full scale reads 0 dB."""
    overlap = 3 * _SPECTRUM_BINS // 4
    _, spectrum = welch(
        np.nan_to_num(samples),
        1,
        "blackman",
        _SPECTRUM_BINS,
        overlap,
        detrend=False,
        return_onesided=False,
        scaling="spectrum",
    )
    return 10 * np.log10(np.fft.fftshift(spectrum) + 1e-14)


def _rounded(values: Array, digits: int) -> list[Any]:
    return np.round(values.astype(float), digits).tolist()
