"""How the processes of a run are started and set up."""

import contextlib
import gc
import multiprocessing
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, ClassVar, TypeAlias

from transceiver.support import signals

# Otherwise a thread that draws the progress line or writes a file could keep a frame waiting for 5 ms.
_SWITCH_INTERVAL_S = 2e-4
# For NumPy's BLAS. A second thread only gets in the way of the other processes.
ONE_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


def spawn(module: str, argument: str) -> "subprocess.Popen[bytes]":
    """Start one of this package's modules, with pipes for its standard input and output."""
    # -P keeps the working folder off the path, and the child must find this very copy of the package.
    home = Path(__file__).parents[2]
    installed = home.name in ("site-packages", "dist-packages")
    path = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), None if installed else str(home)]))
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module, argument],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env={**os.environ, **ONE_THREAD, "PYTHONPATH": path},
        start_new_session=True,  # Ctrl-C comes here alone, and the children are stopped in order
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )


def can_fork() -> bool:
    """Only on Linux, and while this process has one thread: a lock that another held would stay locked in the copy."""
    try:
        return sys.platform == "linux" and len(list(Path("/proc/self/task").iterdir())) == 1
    except OSError:
        return False


class Fork:
    """A copy of this process that calls `main`, with pipes for its standard input and output. See `can_fork`.

    It has nothing left to import, and is otherwise like a process from `spawn`.
    """

    # This process's ends of all the pipes. A copy that kept one open would hide this process's end from its sibling.
    _ends: ClassVar[list[IO[bytes]]] = []

    def __init__(self, main: Callable[[], None]) -> None:
        (its_input, to_it), (from_it, its_output) = os.pipe(), os.pipe()
        self.stdin, self.stdout = os.fdopen(to_it, "wb"), os.fdopen(from_it, "rb")
        self._ends.extend((self.stdin, self.stdout))
        # The collector would write to every object, and so have the system copy all the memory that is shared.
        gc.freeze()
        context: Any = multiprocessing.get_context("fork")
        self._process = context.Process(target=self._become, args=(main, its_input, its_output))
        try:
            self._process.start()
        finally:
            os.close(its_input)
            os.close(its_output)

    def poll(self) -> int | None:
        return self._process.exitcode

    def wait(self, timeout: float | None = None) -> int:
        self._process.join(timeout)
        if (status := self.poll()) is None:
            raise subprocess.TimeoutExpired("a fork", timeout or 0)
        return status

    def kill(self) -> None:
        self._process.kill()

    def _become(self, main: Callable[[], None], its_input: int, its_output: int) -> None:
        if sys.platform == "linux":
            os.setsid()
        for end in self._ends:
            end.close()
        for number, pipe in enumerate((its_input, its_output)):
            os.dup2(pipe, number)
        sys.stdin = os.fdopen(0, closefd=False)
        main()


Child: TypeAlias = "subprocess.Popen[bytes] | Fork"


def name_process(name: str) -> None:
    """What `top` and `ps -e` show on Linux, where a fork has its parent's command line."""
    with contextlib.suppress(OSError):
        Path("/proc/self/comm").write_text(name, encoding="ascii")


def set_up() -> None:
    """Pin BLAS to one thread, and treat every request to stop like Ctrl-C. Call it before importing NumPy."""
    os.environ.update(ONE_THREAD)
    signals.install()
    if sys.platform == "win32" and sys.stdin and not sys.stdin.isatty():
        _move_stdin_aside()


def _move_stdin_aside() -> None:
    """Give `sys.stdin` a descriptor of its own, and put the null device at 0.

    A child has a thread that waits on this pipe for its parent's end. On Windows, SciPy's Fortran runtime looks at
    descriptor 0 as it loads, and would queue behind that read for ever.
    """
    sys.stdin = os.fdopen(os.dup(0), encoding=sys.stdin.encoding)
    with Path(os.devnull).open("rb") as null:
        os.dup2(null.fileno(), 0)


@contextlib.contextmanager
def frame_loop() -> Iterator[None]:
    """Around the loop over frames: a stop waits for a safe place, and garbage for `collect_garbage`.

    What start-up made is frozen, so a collection between two deadlines takes microseconds.
    """
    gc.freeze()
    gc.disable()
    usual_interval_s = sys.getswitchinterval()
    sys.setswitchinterval(min(usual_interval_s, _SWITCH_INTERVAL_S))
    try:
        with signals.deferred():
            yield
    finally:
        sys.setswitchinterval(usual_interval_s)
        gc.enable()
        gc.unfreeze()


def collect_garbage() -> None:
    """Between two frames: collect the generation that Python's own thresholds say is due, which is seldom any."""
    counts, thresholds = gc.get_count(), gc.get_threshold()
    if counts[0] > thresholds[0]:
        gc.collect(2 if counts[2] > thresholds[2] else 1 if counts[1] > thresholds[1] else 0)
