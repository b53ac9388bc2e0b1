"""How the processes of a run are started and set up."""

import contextlib
import gc
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from transceiver.support import signals

# For NumPy's BLAS. A second thread only gets in the way of the other processes.
_ONE_THREAD = dict.fromkeys(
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
        env={**os.environ, **_ONE_THREAD, "PYTHONPATH": path},
        start_new_session=True,  # Ctrl-C comes here alone, and the children are stopped in order
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )


def set_up() -> None:
    """Pin BLAS to one thread, and treat every request to stop like Ctrl-C. Call it before importing NumPy."""
    os.environ.update(_ONE_THREAD)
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
    """Around the loop over frames: a stop waits for a safe place, and garbage for `gc.collect`.

    What start-up made is frozen, so a collection between two deadlines takes microseconds.
    """
    gc.freeze()
    gc.disable()
    try:
        with signals.deferred():
            yield
    finally:
        gc.enable()
        gc.unfreeze()
