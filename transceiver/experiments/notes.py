"""The `note` of a point: what is wrong with its result, and what to do. Each part of it is `kind: text`."""

from collections.abc import Collection

from transceiver.experiments.campaign import Point
from transceiver.experiments.counts import PointProgress
from transceiver.metrics.causes import prediction_remedy
from transceiver.settings.phy_config import phy_config

FAILED, FALLBACK, LOST, NO_LINK, INPUT = "failed", "fallback", "lost", "no link", "input"
NOTABLE = 0.01
"""The share of a point's frames above which lost frames and fallbacks are marked."""
_SEPARATOR = " | "
_MAX_CHARACTERS, _MAX_OF_A_KIND = 1000, 2


def notes_of(point: Point, counts: PointProgress) -> list[tuple[str, str]]:
    """(kind, text), the gravest first."""
    if counts.failure:
        return [
            (FAILED, f"{_one_line(counts.failure).rstrip('.')}. So there is no result. Fix it, and use another --out.")
        ]
    found = [(FALLBACK, _fallbacks(point, counts)), ("prediction", _unpredictable(point, counts))]
    if counts.trouble:
        found.append((NO_LINK, f"some batches did not come up, and their frames count as lost. {counts.trouble}"))
    elif counts.lost > NOTABLE * counts.frames:
        lost = f"{_share(counts.lost, counts)} were lost, and `ber` leaves them out. `bler` counts them."
        found.append((LOST, f"{lost} `afdm loopback` with the same settings shows at which stage."))
    found += [("link", text) for text in (counts.diagnosis, *counts.link_notes)]
    found += [("settings", text) for text in point.advice]
    found += [("earlier version", counts.outdated), *((INPUT, text) for text in point.remarks)]
    kinds = {text: kind for kind, text in found if text}
    return [(kind, text) for text, kind in kinds.items()]


def joined(notes: list[tuple[str, str]]) -> str:
    return _SEPARATOR.join(f"{kind}: {_one_line(text)}" for kind, text in notes)


def summary(notes: list[list[tuple[str, str]]], said: Collection[str] = ()) -> list[str]:
    """Of each point's `notes`, the first few of each kind that have not been `said`, each with its rows."""
    rows: dict[str, dict[str, list[str]]] = {}
    for number, own in enumerate(notes, 1):
        for kind, text in own:
            if text not in said:
                rows.setdefault(kind, {}).setdefault(text, []).append(str(number))
    messages = [
        f"{kind} in row{'s' * (len(numbers) > 1)} {', '.join(numbers[:8])}{', ...' * (len(numbers) > 8)}: {text}"
        for kind, texts in rows.items()
        for text, numbers in list(texts.items())[:_MAX_OF_A_KIND]
    ]
    has_more = any(len(texts) > _MAX_OF_A_KIND for texts in rows.values())
    return messages + ["the other rows' notes are in the table's column `note`."] * has_more


def kinds_in(note: str) -> list[str]:
    """Those that put the result in doubt. A remark on the input does not."""
    kinds = (part.partition(":")[0] for part in note.split(_SEPARATOR) if part)
    return [kind for kind in dict.fromkeys(kinds) if kind != INPUT]


def _one_line(text: str) -> str:
    """A message as it fits in a cell. A plug-in's can hold anything."""
    printable = "".join(c if c.isprintable() else " " for c in text[:_MAX_CHARACTERS])
    return " ".join(printable.split()).replace(_SEPARATOR, " / ")


def _fallbacks(point: Point, counts: PointProgress) -> str | None:
    settings = point.settings
    # The uplink's errors do not depend on how the downlink was precoded.
    uplink = settings.experiment.direction == "uplink"
    if counts.fallback <= NOTABLE * counts.frames or (uplink and settings.experiment.frame == "link"):
        return None
    share = _share(counts.fallback, counts)
    if uplink:
        return f"{share} had no channel estimate, and were not equalised. Raise the SNR."
    start = f"{share} were not precoded as asked, so this is not the BER of that precoder alone."
    if counts.inherited:
        return f"{start} Run it with another --out to see why."
    if 2 * counts.unpredictable >= counts.fallback:
        return f"{start} The channel could not be predicted, so the BS sent them without precoding."
    return f"{start} There was no usable estimate, or the solver did not converge. Raise the SNR, or change the scheme."


def _unpredictable(point: Point, counts: PointProgress) -> str | None:
    if counts.unpredictable <= NOTABLE * counts.frames:
        return None
    return (
        f"in {_share(counts.unpredictable, counts)} the BS expected its prediction to be too poor for this "
        f"modulation. A link fails when most frames are so. {prediction_remedy(phy_config(point.settings))}"
    )


def _share(count: int, counts: PointProgress) -> str:
    return f"{count:,} of {counts.frames:,} frames"
