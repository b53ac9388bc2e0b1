"""Ways to run the product from a test."""

import contextlib
import json
import secrets
import socket
import subprocess
import sys
from typing import NamedTuple

import numpy as np

from transceiver.link.base_station import BaseStation
from transceiver.link.calibration import Sounding
from transceiver.metrics.records import BurstCounts, SlotRecord
from transceiver.runtime.resolve import resolve
from transceiver.runtime.simulation import Simulation
from transceiver.settings.load import load_settings
from transceiver.settings.phy_config import phy_config
from transceiver.settings.schema import Settings
from transceiver.support.errors import LinkError

AFDM = [sys.executable, "-m", "transceiver"]
_DOWNLINK = phy_config(Settings()).downlink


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


def role_of(child):
    """Of one of a loopback's processes, from psutil. A fork has its parent's command line, and a name of its own."""
    return child.name().removeprefix("afdm-") if sys.platform == "linux" else child.cmdline()[-1]


def settings(preset="paper", **values):
    """Resolved settings, with section__key=value."""
    return resolve(load_settings(preset, None, {name.replace("__", "."): value for name, value in values.items()}))


def inline(preset="paper", correction=None, **values):
    """The whole link in this process."""
    return Simulation(settings(preset, **values), correction)


def calibrating(chosen):
    """The same, with soundings in place of data."""
    return Simulation(chosen, policy=Sounding(phy_config(chosen)))


def calibration_from(link):
    link.bs.loop.policy.conclude(link.result(None).radios)
    return link.bs.loop.policy.calibration


def loosen_a_cable(monkeypatch, after_frames):
    """The BS's radio fails once, when so many planned frames have run."""
    step, planned = BaseStation.step, []

    def faulty(station, records, *arguments):
        record = records[0]
        planned.extend([record.frame] * record.planned)
        if record.planned and len(planned) == after_frames + 1:
            raise LinkError("radio", "a loose cable.")
        step(station, records, *arguments)

    monkeypatch.setattr(BaseStation, "step", faulty)


def slot_with(errors, **more):
    """The record of a slot with so many errors, or of a lost one for None."""
    counts = None if errors is None else BurstCounts(errors, 0, 0.0)
    return SlotRecord(0, _DOWNLINK, sent=True, counts=counts, **more)


def free_port():
    """One below those that the system hands out, so that no connection takes it before its server does."""
    while True:
        with contextlib.suppress(OSError), socket.socket() as probe:
            probe.bind(("127.0.0.1", 20_000 + secrets.randbelow(12_000)))
            return probe.getsockname()[1]


def bursts_of(link):
    """Run it. Returns its result, and the BS's bursts with their parts joined."""
    bursts, write = [[]], link.radios["bs"].write

    def keep(start, samples, more=False):
        bursts[-1].append(samples.copy())
        bursts.extend([] if more else [[]])
        write(start, samples, more)

    link.radios["bs"].write = keep
    return link.run(), [np.concatenate(parts, axis=-1) for parts in bursts[:-1]]
