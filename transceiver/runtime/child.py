"""One process of a loopback run: `python -m transceiver.runtime.child emulator|bs|ue`.

It reads each `Job` from its standard input and writes `ChildMessage` to its standard output, a line of JSON each. When
its standard input closes it stops, so it cannot outlive its parent, however that ends.
"""

import _thread
import contextlib
import importlib
import os
import queue
import signal
import sys
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import BinaryIO

import msgspec
import zmq

from transceiver.metrics.result import Diagnosis, Result
from transceiver.runtime import process
from transceiver.runtime.options import NO_OPTIONS, RunOptions
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import Settings
from transceiver.support import compiling, plugin_classes, signals
from transceiver.support.compiling import Report
from transceiver.support.errors import InputError, LinkError

GRACE_S = 3.0


class Job(msgspec.Struct):
    """A `rehearsal` only has the BS compile or load its kernels, and another job follows it.

    `classes` are the plug-ins that have no file, as `plugin_classes.packed` gives them.
    """

    settings: Settings
    options: RunOptions = NO_OPTIONS
    rehearsal: bool = False
    classes: bytes = b""


class ChildMessage(msgspec.Struct, omit_defaults=True):
    """`compiling` only shows that the process is alive."""

    compiling: bool = False
    kernel: Report | None = None
    rehearsed: bool = False
    listening: dict[str, str] = {}
    progress: Result | None = None
    result: Result | None = None
    failure: Diagnosis | None = None


def import_role(role: str) -> None:
    """All that the role's process imports before its first frame."""
    importlib.import_module("transceiver.emulator.server" if role == "emulator" else f"transceiver.runtime.{role}")


def _follow_parent(jobs: "queue.SimpleQueue[bytes]") -> None:
    # Not `sys.stdin` itself, whose lock the interpreter needs as it ends.
    with os.fdopen(sys.stdin.fileno(), "rb", closefd=False) as lines:
        for line in lines:
            jobs.put(line)
    _thread.interrupt_main()
    jobs.put(b"")
    # A compiler or a solver may not return to Python in time.
    time.sleep(GRACE_S)
    os._exit(1)


def _next_job(jobs: "queue.SimpleQueue[bytes]") -> Job:
    if not (line := jobs.get()).endswith(b"\n"):
        raise KeyboardInterrupt
    job = msgspec.json.decode(line, type=Job)
    plugin_classes.unpack(job.classes)
    return job


def _tell(out: BinaryIO, message: ChildMessage) -> None:
    with contextlib.suppress(OSError):
        out.write(msgspec.json.encode(message) + b"\n")


def _work(role: str, tell: Callable[[ChildMessage], None]) -> None:
    import_role(role)
    jobs = queue.SimpleQueue[bytes]()
    threading.Thread(target=_follow_parent, args=(jobs,), daemon=True).start()
    try:
        while (job := _next_job(jobs)).rehearsal:
            from transceiver.runtime.rehearsal import rehearse_as_bs

            rehearse_as_bs(phy_config(job.settings))
            tell(ChildMessage(rehearsed=True))
        if role == "emulator":
            from transceiver.runtime.emulator import run_emulator

            run_emulator(job.settings, lambda at: tell(ChildMessage(listening={"radio.device": f"emulator:{at}"})))
        elif role == "bs":
            from transceiver.link.control.bs import BsControl
            from transceiver.runtime.bs import BsRun

            control = BsControl(job.settings)
            tell(ChildMessage(listening={"control.address": control.address}))

            def show(result: Result) -> None:
                tell(ChildMessage(progress=result))

            # However slowly the UEs start, a seed is to give the same run.
            tell(ChildMessage(result=BsRun(job.settings, control, show, job.options, quorum="all to begin").run()))
        else:
            from transceiver.runtime.ue import run_ue

            ending = run_ue(job.settings, lambda _: None, job.options).diagnosis
            if ending and ending.stage == "output":
                # The BS may have finished by now, and would not be told.
                tell(ChildMessage(failure=ending))
    except LinkError as error:
        tell(ChildMessage(failure=Diagnosis(error.stage, str(error))))
    except InputError as error:
        tell(ChildMessage(failure=Diagnosis("control", str(error))))


def main(role: str) -> None:
    process.set_up()
    process.name_process(f"afdm-{role}")
    # Whatever a library prints goes to standard error, and not among the messages.
    tell = partial(_tell, os.fdopen(os.dup(1), "wb", buffering=0))
    os.dup2(2, 1)
    with (
        contextlib.suppress(KeyboardInterrupt),
        compiling.announced(lambda: tell(ChildMessage(compiling=True))),
        compiling.watched(lambda report: tell(ChildMessage(kernel=report))),
    ):
        try:
            _work(role, tell)
        finally:
            signal.signal(signal.SIGINT, lambda *_: None)
    zmq.Context.instance().destroy(linger=200)
    # Nothing is left to save, and taking down the compiler would take a quarter of a second.
    os._exit(int(signals.stopped_by_the_system()))


if __name__ == "__main__":
    main(sys.argv[1])
