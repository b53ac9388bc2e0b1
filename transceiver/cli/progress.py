"""What a command shows on standard error while it runs."""

import math
import time
from contextlib import ExitStack
from typing import TYPE_CHECKING

from rich.console import Console, RenderableType
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from transceiver.cli.output import note, warn_once
from transceiver.cli.run_report import ber_text
from transceiver.settings.schema import ENDLESS
from transceiver.support import compiling

if TYPE_CHECKING:
    from transceiver.metrics.result import Result, UserResult

_COMPILING_LINE_S = 5
# After so long without a new kernel, the compiler is taken to have finished.
_COMPILED_S = 4


class Progress:
    """One status line on a terminal, with a bar while kernels are compiled. In a log, a line every few seconds."""

    def __init__(self, text: str = "Starting.") -> None:
        console = Console(stderr=True, markup=False, highlight=False)
        self._logged, self._text, self._down = time.monotonic(), text, False
        self._compiled: set[str] = set()
        self._known, self._compiled_at, self._logged_compiling = 0, -math.inf, -math.inf
        self._status = console.status(self, refresh_per_second=4) if console.is_terminal else None
        self._stack = ExitStack()

    def __enter__(self) -> "Progress":
        self._stack.enter_context(compiling.watched(self._count_kernel))
        if self._status:
            self._stack.enter_context(self._status)
        elif self._text:
            note(self._text)
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def __rich__(self) -> RenderableType:
        if time.monotonic() - self._compiled_at > _COMPILED_S:
            return Text(self._text)
        line = Table.grid(padding=(0, 1))
        line.add_row("Compiling, only this once", ProgressBar(self._known, len(self._compiled), 24), self._kernels())
        return line

    def say(self, text: str) -> None:
        if text != self._text:
            self._text, self._compiled_at = text, -math.inf
        if not self._status and time.monotonic() - self._logged > 3:
            self._logged = time.monotonic()
            note(text)

    def show(self, result: "Result") -> None:
        """Show a run's counts so far, and each of its warnings and outages once."""
        from transceiver.metrics.result import ongoing

        for warning in result.notes:
            warn_once(warning)
        outage = ongoing(result.outages)
        if outage and not self._down:
            note(f"the link is down: {outage.message} The radio has been silenced, and a new session is awaited.")
        elif self._down and not outage and result.frames.planned:
            note("the link is up again.")
        self._down = bool(outage) or (self._down and not result.frames.planned)
        if outage:
            self.say("Linking up again.")
            return
        frames, asked = result.frames_on_air, result.settings.run.frames
        counts, cycles = f"Frame {frames}{f' of {asked}' * (asked != ENDLESS)}", bool(result.settings.frame.cycle)
        for user, own in enumerate(result.users):
            if result.user in (None, user):
                counts += (f"; UE {user}: " if len(result.users) > 1 else ", ") + _counts_of(own, cycles)
        self.say(counts if frames else "Bringing the link up.")

    def _count_kernel(self, report: compiling.Report) -> None:
        is_first, self._compiled_at = not self._compiled, time.monotonic()
        self._compiled.add(report.kernel)
        self._known = max(self._known, report.known, len(self._compiled))
        if not self._status and self._compiled_at - self._logged_compiling > _COMPILING_LINE_S:
            self._logged_compiling = self._compiled_at
            note("Compiling kernels, which later runs will load." if is_first else f"Compiling: {self._kernels()}.")

    def _kernels(self) -> str:
        return f"{len(self._compiled)} of at most {self._known} kernels"


def _counts_of(user: "UserResult", cycles: bool) -> str:
    lost = f"{user.slots.lost} of {user.slots.planned} slots" if cycles else user.frames.lost
    counts = f"{lost} lost, downlink BER {ber_text(user.downlink)}"
    if user.data and (file := user.data.file):
        counts += f", {file.acknowledged:,} of {file.size:,} bytes"
    return counts
