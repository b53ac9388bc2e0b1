"""The flags for watching, recording and carrying data, which `loopback`, `bs` and `ue` share."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from transceiver.cli.options import Options
from transceiver.cli.output import note
from transceiver.cli.progress import Progress
from transceiver.cli.run_report import finish
from transceiver.phy.parameters import MAX_ANTENNAS
from transceiver.settings.load import changed
from transceiver.settings.schema import ENDLESS, Settings
from transceiver.support.errors import InputError, LinkError
from transceiver.support.files import require_folder

if TYPE_CHECKING:
    from transceiver.metrics.result import Result
    from transceiver.runtime.options import RunOptions

Run = Callable[[Settings, Callable[["Result"], None], "RunOptions"], "Result"]
# A few frames of samples. How long a recording will be is not known beforehand.
_RECORDING_ROOM = 1_000_000
_FOR_EACH = "With several users, give it once for each, or with {user} in it."
_FOR_ALL = "With several users, give it once for all, once for each, or with {user} in it."


def _flag(text: str) -> Parameter:
    return Parameter(help=text, group="At the bench", negative=())


@Parameter(name="*")
@dataclass(kw_only=True, frozen=True)
class BenchFlags:
    view: Annotated[bool, _flag("Serve a live view on 127.0.0.1.")] = False
    view_port: Annotated[int, _flag("Its port. If that is taken, or 0, a free one.")] = 5702
    record: Annotated[Path | None, _flag("Write the received samples to this folder, as SigMF.")] = None
    record_transmitted: Annotated[bool, _flag("Write the transmitted samples there too, under transmitted/.")] = False
    send: Annotated[list[str] | None, _flag(f"At the BS: send this file, and run until it has arrived. {_FOR_ALL}")] = (
        None
    )
    receive: Annotated[list[str] | None, _flag(f"At the UE: give the file this name once it is whole. {_FOR_EACH}")] = (
        None
    )
    udp_in: Annotated[
        list[str] | None, _flag(f"[HOST:]PORT. Datagrams sent here cross the link, and get their replies. {_FOR_EACH}")
    ] = None
    udp_out: Annotated[
        list[str] | None, _flag(f"[HOST:]PORT. Datagrams that have crossed the link are sent there. {_FOR_ALL}")
    ] = None

    def run(self, command: str, options: Options, settings: Settings, progress: Progress, run: Run) -> int:
        """Check the flags, call `run` with the view and the progress line around it, and report."""
        from msgspec.structs import replace

        from transceiver.cli.checkpoint import Checkpoint
        from transceiver.metrics.result import Diagnosis
        from transceiver.runtime.viewer import Viewer

        run_options = self._run_options(command, settings, options)
        if endless := command != "ue" and (run_options.sends_files or run_options.udp) and not options.limits_frames():
            settings = changed(settings, {"run.frames": ENDLESS})
        if command != "ue" and (run_options.sends_files or run_options.udp or settings.link.fec):
            from transceiver.runtime.traffic import payload_kind

            payload_kind(settings, run_options)
        viewer, trouble = Viewer(command, settings, self.view_port) if self.view else None, None
        checkpoint = Checkpoint(options.json)

        def show(result: "Result") -> None:
            progress.show(result)
            checkpoint.offer(result)
            if viewer:
                viewer.show(result)

        try:
            if viewer:
                note(f"the live view is at {viewer.url}")
            with progress:
                result = run(settings, show, replace(run_options, view=viewer.address if viewer else None))
            if endless and result.frames.planned:
                # So that the result, given to --config, does not run for ever.
                run_settings = replace(result.settings.run, frames=result.frames_on_air)
                result = replace(result, settings=replace(result.settings, run=run_settings))
            if viewer:
                viewer.show(result)
            status = finish(result, options.json)
            checkpoint.remove()
            return status
        except LinkError as error:
            trouble = Diagnosis(error.stage, str(error))
            raise
        finally:
            if viewer:
                viewer.close(trouble)

    def _run_options(self, command: str, settings: Settings, options: Options) -> "RunOptions":
        from transceiver.cli.traffic_flags import traffic_of
        from transceiver.recording.journal import TRANSMITTED
        from transceiver.runtime.options import RunOptions

        traffic = traffic_of(command, settings, self.send, self.receive, self.udp_in, self.udp_out)
        if not 0 <= self.view_port <= 65535:
            raise InputError(f"--view-port cannot be {self.view_port}. It must be from 0 to 65535.")
        if self.record_transmitted and not self.record:
            raise InputError("--record-transmitted adds to a recording. Give its folder with --record.")
        ends, subfolders = _recorded_ends(command, settings), ["", *[TRANSMITTED] * self.record_transmitted]
        needed = _new_recording(self.record, subfolders, ends, command == "ue") if self.record else []
        needed += [Path(each.send) for each in traffic if each.send]
        options.require_outputs(settings, *needed)
        for received in (Path(each.receive) for each in traffic if each.receive):
            options.require_outputs(settings, *needed, receive=received)
            needed.append(received)
        return RunOptions(None, str(self.record) if self.record else None, traffic, self.record_transmitted)


NO_BENCH_FLAGS = BenchFlags()


def _recorded_ends(command: str, settings: Settings) -> list[str]:
    """A UE that has not been given its number may become any user."""
    from transceiver.radio.base import end_name

    if command == "bs":
        return ["bs"]
    if command == "loopback":
        return ["bs", *map(end_name, range(settings.link.users))]
    return list(map(end_name, range(MAX_ANTENNAS) if settings.link.user is None else [settings.link.user]))


def _new_recording(folder: Path, subfolders: list[str], ends: list[str], may_join: bool) -> list[Path]:
    """Its files. Raises InputError unless they are free, and can be written.

    A UE `may_join` the recording of a link with several users. It learns only from the BS what to call its own files.
    """
    from transceiver.recording.journal import files_of
    from transceiver.recording.reader import has_several_users

    new = [end for end in ends if not (may_join and has_several_users(files_of(folder, end)[0]))]
    paths = [path for end in new for path in files_of(folder, end)]
    if any(os.path.lexists(path.parent / subfolder / path.name) for path in paths for subfolder in subfolders):
        raise InputError(f"{folder} already holds a recording. Choose another folder, or remove it.")
    require_folder(folder, paths, _RECORDING_ROOM)
    return paths
