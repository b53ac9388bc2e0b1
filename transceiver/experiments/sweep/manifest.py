"""campaign.json: what a folder was asked for, and whether another campaign is that one, moved or grown."""

import hashlib
import platform
from collections.abc import Iterable, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import msgspec
from msgspec import Struct

from transceiver import __version__
from transceiver.experiments.campaign import Campaign, combinations, file_digests, without_folder
from transceiver.experiments.key_use import INCIDENTAL, values_of
from transceiver.settings.keys import KEYS
from transceiver.settings.load import flatten
from transceiver.settings.schema import Settings
from transceiver.support.plugin_files import is_plugin_file, split

FORMAT = 1
_LIBRARIES = ("numpy", "scipy", "numba", "osqp", "clarabel")
_Values = dict[str, Any]


class Manifest(Struct, kw_only=True):
    """`settings` are those of the first point, and `fingerprint` covers all points."""

    format: int = FORMAT
    revision: int = 0
    engine: str
    precision: float
    seed: int
    swept: dict[str, list[Any]]
    settings: dict[str, Any]
    files: dict[str, str]
    versions: dict[str, str]
    fingerprint: str


def manifest_of(campaign: Campaign, revision: int) -> Manifest:
    points = [point.settings for point in campaign.points]
    manifest = Manifest(
        revision=revision,
        engine=campaign.engine,
        precision=campaign.precision,
        seed=points[0].run.seed,
        swept=campaign.swept,
        settings=msgspec.to_builtins(points[0]),
        files=file_digests(points),
        versions={
            "afdm": __version__,
            "python": platform.python_version(),
            **{name: metadata.version(name) for name in _LIBRARIES},
        },
        fingerprint="",
    )
    manifest.fingerprint = _fingerprint(manifest, list(map(values_of, points)), KEYS)
    return manifest


def is_of(found: Manifest, campaign: Campaign) -> bool:
    """Whether it is that very campaign's, from whichever version."""
    points = [point.settings for point in campaign.points]
    alike = (found.engine, found.precision, found.files) == (campaign.engine, campaign.precision, file_digests(points))
    return alike and _has_points(found, list(map(values_of, points)))


def kept_points(found: Manifest, campaign: Campaign) -> list[int] | None:
    """The number in `campaign` of each point that was `found`. None unless it has them all, and asks for no less.

    Their files may have been moved.
    """
    frames, first = flatten(found.settings).get("run.frames"), campaign.points[0].settings
    if found.engine != campaign.engine or found.precision < campaign.precision:
        return None
    if not isinstance(frames, int) or frames > first.run.frames or not (numbers := _numbers(found, campaign)):
        return None
    kept = [campaign.points[number].settings for number in numbers]
    # Of several files with one content, that with the same path is taken, and then one with the same name.
    places = {
        path: max(alike, key=lambda old: (old == path, Path(old).name == Path(path).name))
        for path, digest in file_digests(kept).items()
        if (alike := [old for old, its_digest in found.files.items() if its_digest == digest])
    }
    points = [{name: _moved(value, places) for name, value in values_of(settings).items()} for settings in kept]
    is_same = len(places) == len(file_digests(kept)) and _has_points(
        found, [point | {"run.frames": frames} for point in points]
    )
    return numbers if is_same else None


def difference(found: Manifest, wanted: Manifest) -> str:
    """The first thing that `wanted` has otherwise, and not just more of."""
    there, here = (
        {
            "--engine": manifest.engine,
            "--precision": manifest.precision,
            **values_of(Settings()),
            **flatten(manifest.settings),
            **manifest.swept,
            **{f"the hash of {Path(name).name}": digest[:8] for name, digest in manifest.files.items()},
        }
        for manifest in (found, wanted)
    )

    def is_kept(name: str) -> bool:
        if name in ("--precision", "run.frames") and isinstance(there[name], int | float):
            return bool(here[name] <= there[name] if name == "--precision" else here[name] >= there[name])
        old, new = (
            [*map(without_folder, each if isinstance(each, list) else [each])] for each in (there[name], here[name])
        )
        return all(value in new for value in old)

    names = [name for name in here if name in there and not name.startswith(INCIDENTAL) and not is_kept(name)]
    return f"{names[0]} is {there[names[0]]} there and {here[names[0]]} here" if names else "its points differ"


def _numbers(found: Manifest, campaign: Campaign) -> list[int]:
    """Those of the points that have the values which were swept before, in the order that they had then."""
    if not (campaign.swept and found.swept.keys() <= campaign.swept.keys()):
        return [] if found.swept else list(range(len(campaign.points)))
    before, by_values = values_of(Settings()) | flatten(found.settings), dict[str, int]()
    added = [name for name in campaign.swept if name not in found.swept]
    for number, point in enumerate(campaign.points):
        asked, resolved = values_of(point.asked), values_of(point.settings)
        if all(without_folder(resolved[name]) == without_folder(before[name]) for name in added):
            values = [asked[name] for name in found.swept]
            by_values.setdefault(repr(values), number)
            by_values.setdefault(repr([*map(without_folder, values)]), number)
    earlier = ([each[name] for name in found.swept] for each in combinations(found.swept, campaign.engine))
    numbers = (by_values.get(repr(each), by_values.get(repr([*map(without_folder, each)]))) for each in earlier)
    return [number for number in numbers if number is not None]


def _moved(value: Any, places: Mapping[str, str]) -> Any:
    if isinstance(value, str) and is_plugin_file(value):
        file, name = split(value)
        return f"{places.get(str(file), file)}:{name}"
    return places.get(value, value)


def _has_points(found: Manifest, points: Sequence[_Values]) -> bool:
    return found.fingerprint == _fingerprint(found, points, flatten(found.settings))


def _fingerprint(manifest: Manifest, points: Sequence[_Values], keys: Iterable[str]) -> str:
    """Of all points, as the manifest's version of afdm, which had these settings `keys`, worked it out.

    A key that came later counts only where it is not at its default, so that an older folder still matches.
    """
    defaults = values_of(Settings())
    # An emulator's port is incidental too, but which radio it is, is not.
    ignored = INCIDENTAL + ("radio.device",) * points[0]["radio.device"].startswith("emulator")
    later = [name for name in defaults if any(point[name] != defaults[name] for point in points)]
    names = [name for name in dict.fromkeys([*keys, *later]) if not name.startswith(ignored)]
    values = [[point.get(name) for name in names] for point in points]
    whole = manifest.engine, manifest.precision, values, manifest.files, manifest.versions.get("afdm", "")
    return hashlib.sha256(msgspec.json.encode(whole)).hexdigest()
