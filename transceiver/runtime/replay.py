"""Open what `afdm replay` was given, settle its settings, and run it."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from transceiver.metrics.result import Result
from transceiver.radio.base import Role
from transceiver.radio.tuning import tuning_of
from transceiver.recording.datatypes import sigmf_datatype
from transceiver.recording.export import ChannelExport
from transceiver.recording.one_end import replay_end
from transceiver.recording.reader import Recording, recordings_in
from transceiver.recording.replay import Progress, RunReplay
from transceiver.recording.stream import Stream
from transceiver.runtime.resolve import checked_config, with_plugins_found
from transceiver.settings.keys import find_key
from transceiver.settings.load import changed, flatten, load_settings
from transceiver.settings.schema import Settings
from transceiver.settings.units import parse_quantity
from transceiver.support.errors import InputError
from transceiver.support.files import writing
from transceiver.support.plugin_files import is_plugin

_RECEIVER_KEYS = ("link.estimator", "link.omp_atoms", "link.history", "link.detector")
# For each plug-in that a replay would run: how to name it, and what else will do.
_HOW_TO_NAME = {
    "waveform.kind": "--set waveform.kind=FILE.py:CLASS if you trust that file",
    "link.estimator": "--estimator if you trust that file, or give --estimator sbl",
    "link.detector": "--set link.detector=FILE.py:CLASS if you trust that file, or set that to mmse",
}
_PRECODER_KEYS = ("link.precoder", "link.solver", "link.predict", "link.predictor")


class Replay:
    """Raises InputError if the files, or the settings that are asked for, cannot be used.

    A recording may come from anyone, so a plug-in that it names is never run unless `values` names it too.
    """

    def __init__(
        self,
        path: Path,
        end: Role | None,
        rate: str | None,
        datatype: str | None,
        preset: str,
        config: Path | None,
        values: Mapping[str, Any],
        export_to: Path | None,
    ) -> None:
        given = _rate(rate), None if datatype is None else sigmf_datatype(datatype, "--datatype")
        self._recordings = recordings_in(path, *given) if os.path.isdir(path) else [Recording(path, *given)]  # noqa: PTH112
        self.files = [file for recording in self._recordings for file in recording.files]
        if len(self._recordings) > 1:
            self._recordings = _chosen(self._recordings, end, _user_in(values))
        first, header = self._recordings[0], self._recordings[0].header
        if header and end not in (None, header.end):
            raise InputError(f"{first.path} is what the {header.end.upper()} received. Leave out --end.")
        if header and (config or preset != "paper"):
            raise InputError(f"{first.path} holds its own settings. Leave out --config and --preset.")
        self._end: Role = header.end if header else end or "ue"
        settings = _with_receiver(header.settings, values) if header else load_settings(preset, config, values)
        link = settings.link
        if link.lead is None:
            raise InputError("link.lead cannot be auto in a replay. Give the one that the recorded run took.")
        # Nothing is precoded here, and a UE has no receiver but its waveform. So those plug-ins' files are not needed.
        unused = {"link.predictor": "tracker", "link.precoder": "mmse" if is_plugin(link.precoder) else link.precoder}
        unused |= {"link.estimator": "sbl", "link.detector": "mmse"} if self._end == "ue" else {}
        settings = changed(settings, unused)
        if header:
            _require_named(first.path, settings, {find_key(name).name for name in values})
        self.settings = with_plugins_found(settings)
        found = {name: getattr(self.settings.link, name) for name in ("estimator", "detector") if self._end == "bs"}
        self._link = replace(link, **found)
        self._config = checked_config(self.settings)
        self._check(export_to)
        self._streams = [Stream(recording, tuning_of(self.settings)) for recording in self._recordings]
        self._export_to, self._channels = export_to, ChannelExport(self._config)

    def run(self, progress: Progress) -> Result:
        first, *others = self._streams
        observers = [self._channels] if self._export_to else []
        if self._end == "bs" and first.recording.journal:
            result = RunReplay(self.settings, first, others, observers).run(progress)
        else:
            result = replay_end(self.settings, first, self._end, observers, progress)
        return replace(result, settings=replace(result.settings, link=self._link))

    def export(self) -> int:
        """After `run`, write the channels if that was asked for, and return how many. Raises LinkError."""
        if self._export_to and len(self._channels):
            header = self._recordings[0].header
            with writing(self._export_to):
                self._channels.write(self._export_to, header.radios["bs"].source if header else "unknown")
        return len(self._channels)

    def _check(self, export_to: Path | None) -> None:
        if export_to and self._end == "ue":
            raise InputError("only the BS measures the channel. For --export-channel, give the BS's recording.")
        if self._config.traits.conventional and self._end == "ue":
            raise InputError("the BS receives a conventional downlink. Give a folder with both ends' recordings.")
        if export_to and self._config.antennas > 1:
            raise InputError(
                f"a measured channel is that of one antenna, and this BS has {self._config.antennas}. "
                "For --export-channel, record a run with --antennas 1."
            )
        if self._end == "bs" and self._config.users > 1 and not self._recordings[0].journal:
            raise InputError(
                "the uplinks of several users can be replayed only with the BS's journal, bs.frames.jsonl. "
                "Give a folder that --record wrote, or what one UE received with --end ue and --user."
            )
        for recording in self._recordings:
            _check_channels(recording, recording.header.end if recording.header else self._end, self._config.antennas)


def _chosen(recordings: list[Recording], end: Role | None, user: int | None) -> list[Recording]:
    """Of a run's, those that are asked for: all, the BS's, or one UE's."""
    folder = recordings[0].path.parent
    if end is None and recordings[0].own_header.end == "bs":
        if user is not None:
            raise InputError("a run is replayed with all its users. Leave out --user, or add --end ue for one alone.")
        return recordings
    found = [each for each in recordings if each.own_header.end == (end or "ue")]
    found = [each for each in found if end == "bs" or user in (None, each.own_header.user)]
    if not found:
        raise InputError(f"{folder} has no recording of {'the BS' if end == 'bs' else f'UE {user}'}. Choose another.")
    if len(found) > 1:
        names = ", ".join(each.path.name for each in found)
        raise InputError(f"without the BS, UEs are replayed one at a time. Give one of the files in {folder}: {names}.")
    return found


def _check_channels(recording: Recording, end: Role, antennas: int) -> None:
    if (channels := recording.dataset.channels) == (antennas if end == "bs" else 1):
        return
    about = f"{recording.path} has core:num_channels {channels}"
    if recording.header:
        raise InputError(f"{about}, which is not what its own settings say. Check the file.")
    if end == "bs":
        raise InputError(f"{about}, and these settings have {antennas} antennas. Give --antennas {channels}.")
    raise InputError(
        f"{about}, and a UE has one antenna. If a BS received it, give --end bs --antennas {channels}. If not, save "
        "the channel that received the link as a recording of its own."
    )


def _user_in(values: Mapping[str, Any]) -> int | None:
    return next(
        (key.read(value) for name, value in values.items() if (key := find_key(name)).name == "link.user"), None
    )


def _rate(text: str | None) -> float | None:
    try:
        rate = None if text is None else float(parse_quantity(text.replace("S/s", "Hz"), "Hz")[0])
    except (ValueError, OverflowError):
        rate = 0.0
    if rate is not None and rate <= 0:
        raise InputError(f"--rate cannot be {text!r}. Write it like 3.84MHz or 3.84e6.")
    return rate


def _require_named(path: Path, settings: Settings, named: Collection[str]) -> None:
    """Raise InputError if the replay would run a plug-in that only the recording names."""
    values = flatten(msgspec.to_builtins(settings))
    for key, how in _HOW_TO_NAME.items():
        if is_plugin(values[key]) and key not in named:
            raise InputError(
                f"{path} was recorded with the plug-in {values[key]!r}, and a replay runs no code that "
                f"a recording names. Give it with {how}."
            )


def _with_receiver(recorded: Settings, values: Mapping[str, Any]) -> Settings:
    """The recorded settings with `values`, which may change only how the samples are received."""
    settings = changed(recorded, values)
    before, after = (flatten(msgspec.to_builtins(each)) for each in (recorded, settings))
    for key in (key for key in before if before[key] != after[key] and key not in _RECEIVER_KEYS):
        if key == "waveform.kind" and is_plugin(before[key]) and is_plugin(after[key]):
            continue
        if key in _PRECODER_KEYS:
            raise InputError(
                f"{key} cannot change in a replay: the recorded downlink was precoded before it was sent, and its "
                "samples cannot show what another precoder would have done. Write the measured channel with "
                "--export-channel FILE, and try the precoder with `afdm loopback --channel FILE`."
            )
        raise InputError(f"{key} was fixed when this was recorded. A replay can change {', '.join(_RECEIVER_KEYS)}.")
    return settings
