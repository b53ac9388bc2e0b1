"""Ways to run the product from a test."""

import json
import socket
import subprocess
import sys
from typing import NamedTuple

from transceiver.runtime.resolve import resolve
from transceiver.runtime.simulation import InlineLink
from transceiver.settings.load import load_settings

AFDM = [sys.executable, "-m", "transceiver"]


class Outcome(NamedTuple):
    status: int
    stdout: str
    stderr: str
    result: dict | None


def afdm(folder, *words, timeout=400):
    """Run the command in `folder`, with --json. A traceback fails the test."""
    path = folder / "result.json"
    path.unlink(missing_ok=True)
    done = subprocess.run(
        [*AFDM, *map(str, words), "--json", str(path)], cwd=folder, capture_output=True, text=True, timeout=timeout
    )
    assert "Traceback" not in done.stderr, done.stderr
    return Outcome(done.returncode, done.stdout, done.stderr, json.loads(path.read_text()) if path.exists() else None)


def settings(preset="paper", **values):
    """Resolved settings, with section__key=value."""
    return resolve(load_settings(preset, None, {name.replace("__", "."): value for name, value in values.items()}))


def inline(preset="paper", correction=None, **values):
    """The whole link in this process."""
    return InlineLink(settings(preset, **values), correction)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
