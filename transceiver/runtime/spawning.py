"""Start one of this package's modules as a process."""

import os
import subprocess
import sys
from pathlib import Path

import transceiver
from transceiver.runtime.process import ONE_THREAD


def spawn(module: str, argument: str) -> "subprocess.Popen[bytes]":
    """With pipes for its standard input and output."""
    # -P keeps the working folder off the path, and the child must find this very copy of the package.
    path = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), _package_home()]))
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module, argument],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env={**os.environ, **ONE_THREAD, "PYTHONPATH": path},
        start_new_session=True,  # Ctrl-C comes here alone, and the children are stopped in order
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )


def _package_home() -> str | None:
    """The folder that holds this package, if a new interpreter would not look there by itself."""
    home = Path(transceiver.__file__).parent.parent
    return None if home.name in ("site-packages", "dist-packages") else str(home)
