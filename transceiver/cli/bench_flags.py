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
from transceiver.settings.load import changed
from transceiver.settings.schema import ENDLESS, Settings
from transceiver.support.addresses import is_loopback, tcp_address
from transceiver.support.errors import InputError, LinkError
from transceiver.support.files import require_folder

if TYPE_CHECKING:
    from transceiver.metrics.result import Result
    from transceiver.runtime.options import RunOptions

Run = Callable[[Settings, Callable[["Result"], None], "RunOptions"], "Result"]
# A few frames of samples. How long a recording will be is not known beforehand.
_RECORDING_ROOM = 1_000_000


def _flag(text: str) -> Parameter:
    return Parameter(help=text, group="At the bench", negative=())


@Parameter(name="*")
@dataclass(kw_only=True, frozen=True)
class BenchFlags:
    view: Annotated[bool, _flag("Serve a live view on 127.0.0.1.")] = False
    view_port: Annotated[int, _flag("Its port. If that is taken, or 0, a free one.")] = 5702
    record: Annotated[Path | None, _flag("Write the received samples to this folder, as SigMF.")] = None
    send: Annotated[Path | None, _flag("At the BS: send this file, and run until it has arrived.")] = None
    receive: Annotated[Path | None, _flag("At the UE: give the file this name once it is whole.")] = None
    udp_in: Annotated[str | None, _flag("[HOST:]PORT. Datagrams sent here cross the link, and get their replies.")] = (
        None
    )
    udp_out: Annotated[str | None, _flag("[HOST:]PORT. Datagrams that have crossed the link are sent there.")] = None

    def run(self, command: str, options: Options, settings: Settings, progress: Progress, run: Run) -> int:
        """Check the flags, call `run` with the view and the progress line around it, and report."""
        from msgspec.structs import replace

        from transceiver.cli.checkpoint import Checkpoint
        from transceiver.metrics.result import Diagnosis
        from transceiver.runtime.viewer import Viewer

        run_options = self._run_options(command, settings, options)
        if endless := command != "ue" and (run_options.send or run_options.udp) and not options.limits_frames():
            settings = changed(settings, {"run.frames": ENDLESS})
        if command != "ue" and (run_options.send or run_options.udp or settings.link.fec):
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
                run_settings = replace(result.settings.run, frames=result.frames.planned)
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
        from transceiver.runtime.options import RunOptions

        if (command == "bs" and self.receive) or (command == "ue" and self.send):
            raise InputError("files go down the link. Give --send to `afdm bs`, and --receive to `afdm ue`.")
        for pair, first, second in (
            ("--send and --receive", self.send, self.receive),
            ("--udp-in and --udp-out", self.udp_in, self.udp_out),
        ):
            if command == "loopback" and bool(first) != bool(second):
                raise InputError(f"loopback runs both ends, so it needs both {pair}.")
        if not 0 <= self.view_port <= 65535:
            raise InputError(f"--view-port cannot be {self.view_port}. It must be from 0 to 65535.")
        if self.send and not (self.send.is_file() and os.access(self.send, os.R_OK)):
            raise InputError(f"cannot send {self.send}: it is not a file that can be read. Check the name.")
        if self.receive and self.receive.exists() and not self.receive.is_file():
            raise InputError(f"--receive would replace {self.receive}, which is not a file. Give a file name.")
        udp_in, udp_out = _address(self.udp_in, "--udp-in"), _address(self.udp_out, "--udp-out")
        if udp_in and not (settings.control.insecure or is_loopback(f"{udp_in[0]}:0")):
            raise InputError(
                f"anyone on the network could transmit through {self.udp_in}. To allow it, give --insecure."
            )
        if udp_in and udp_in == udp_out:
            raise InputError("--udp-in and --udp-out are the same, so datagrams would go round for ever. Change one.")
        ends = ("bs", "ue") if command == "loopback" else (command,)
        recorded = _new_recording(self.record, ends) if self.record else []
        options.require_outputs(settings, self.send, *recorded, receive=self.receive)
        record, send, receive = (str(path) if path else None for path in (self.record, self.send, self.receive))
        return RunOptions(None, record, send, receive, udp_in, udp_out)


NO_BENCH_FLAGS = BenchFlags()


def _address(text: str | None, flag: str) -> tuple[str, int] | None:
    if text is None:
        return None
    host, _, port = tcp_address(text.removeprefix("udp://"), flag).removeprefix("tcp://").rpartition(":")
    if not int(port):
        raise InputError(f"{flag} cannot have the port 0. Choose one, such as 5800.")
    return "0.0.0.0" if host == "*" else host, int(port)


def _new_recording(folder: Path, ends: tuple[str, ...]) -> list[Path]:
    """Its files. Raises InputError unless they are free, and can be written."""
    from transceiver.recording.journal import files_of

    paths = [path for end in ends for path in files_of(folder, end)]
    if any(map(os.path.exists, paths)):
        raise InputError(f"{folder} already holds a recording. Choose another folder, or remove it.")
    require_folder(folder, paths, _RECORDING_ROOM)
    return paths
