"""An emulator, a BS and a UE as a lab would start them, with taps on their connections."""

import contextlib
import ctypes
import os
import random
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import psutil

from campaign_parts.taps import ControlTap, RadioTap
from transceiver.link.payload import packings
from transceiver.runtime.resolve import resolve
from transceiver.settings.load import load_settings
from transceiver.settings.phy_config import phy_config

ROLES = ("emulator", "bs", "ue")
TIMEOUT_S = 1.5
# Far beyond any wait of a run that is well, so that a busy host is not taken for a hang.
HANG_S = 150.0
_SHORT = {"frame.uplink_symbols": 12, "frame.pilots": 8, "frame.downlink_symbols": 12, "channel.speed": 0}
# Few samples and a long lead, so that a busy host still keeps up with the clock.
_NARROW = {"waveform.spacing": "4kHz", "radio.frequency": "100MHz", "link.lead": "35ms"}
SCENES: dict[str, dict[str, Any]] = {
    "paper": {},
    "usrp": {"channel.frontend": "usrp", "radio.calibration": "off"},
    "real time": {**_SHORT, **_NARROW, "run.realtime": True, "run.patience": 60},
    "watched": _SHORT,
    "file": _SHORT,
}
"""`watched` runs with the live view and the recorder, and `file` sends one."""


class Breach(Exception):
    """The product did what it must not."""


class RunEnded(Exception):
    """The BS has counted all its frames, or has given up."""


@dataclass
class Process:
    """One command. `killed` is set if it was given no chance to tidy up."""

    name: str
    handle: "subprocess.Popen[str]"
    json: Path
    readers: list[threading.Thread]
    stdout: list[str]
    stderr: list[str]
    children: set[psutil.Process]
    killed: bool = False

    def note_children(self) -> None:
        with contextlib.suppress(psutil.Error):
            if self.handle.poll() is None:
                self.children.update(psutil.Process(self.handle.pid).children(recursive=True))

    def wait(self) -> int:
        """Its exit status, once it and all that it started have let go of its output."""
        self.note_children()
        try:
            status = self.handle.wait(HANG_S)
        except subprocess.TimeoutExpired:
            raise Breach(f"hang: {self.name} did not end") from None
        for reader in self.readers:
            reader.join(HANG_S)
        return status


class Rack:
    """Everything of one trial. Its files go in `folder`."""

    def __init__(self, folder: Path, scene: str, frames: int, tap_control: bool, seed: int) -> None:
        self.folder, self.scene, self.rng = folder, scene, random.Random(seed)
        self.values = {**SCENES[scene], "run.seed": seed, "run.timeout": TIMEOUT_S, "run.wait": HANG_S}
        self.values["run.frames"] = 10**6 if scene == "file" else frames
        self.settings = resolve(load_settings("paper", None, self.values))
        self.phy = phy_config(self.settings)
        self.bs_address, self.emulator_address = _free_address(), _free_address()
        self.radio = RadioTap(self.emulator_address, self.phy)
        self.control = ControlTap(self.bs_address, seed) if tap_control else None
        self.processes: list[Process] = []
        self.current: dict[str, Process] = {}
        self.stopped_early, self._frames = False, frames
        self.out = folder / "out"
        self.out.mkdir(parents=True)
        if scene == "file":
            packing = packings(self.phy, self.settings.link.fec)[0]
            (folder / "sent.bin").write_bytes(self.rng.randbytes(frames * packing.packets_per_burst * packing.room))

    def close(self) -> None:
        for process in self.processes:
            process.handle.kill()
            process.handle.wait()
            for child in process.children:
                with contextlib.suppress(psutil.Error):
                    child.kill()
        for tap in (self.radio, self.control):
            if tap:
                tap.close()

    def start(self, role: str) -> None:
        """Start one of the three, or start it again."""
        self.current[role] = self.launch(role, *self.words(role), *self._extras(role))
        if role == "bs":
            self._earlier_radios = len(self.radio.antennas("bs"))

    def frames_left(self) -> float:
        """At least this many, before the BS ends its run."""
        radios = self.radio.antennas("bs")[self._earlier_radios :]
        if self.settings.run.realtime:
            return self._frames - sum(radio.open_s for radio in radios) / self.phy.airtime_s
        return self._frames - sum(radio.reads for radio in radios)

    def words(self, role: str) -> list[str]:
        """The flags that connect a command to the others."""
        radio = self.emulator_address if role == "emulator" else self.radio.address
        control = self.control.address if self.control and role == "ue" else self.bs_address
        return [f"--radio=emulator:{radio}", f"--control={control}"]

    def launch(self, command: str, *words: str) -> Process:
        """Start any command, with this trial's settings and a result file of its own."""
        name = f"{command}-{len(self.processes)}"
        json = self.out / f"{name}.json"
        settings = [f"--set={key}={value}" for key, value in self.values.items()]
        handle = subprocess.Popen(
            [sys.executable, "-m", "transceiver", command, *settings, *words, f"--json={json}"],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            preexec_fn=_obey_file_modes if os.geteuid() == 0 else None,
        )
        stdout, stderr = list[str](), list[str]()
        pairs = (handle.stdout, stdout), (handle.stderr, stderr)
        readers = [threading.Thread(target=_collect, args=pair, daemon=True) for pair in pairs]
        for reader in readers:
            reader.start()
        self.processes.append(Process(name, handle, json, readers, stdout, stderr, set()))
        return self.processes[-1]

    def downlinks(self) -> int:
        """How many the BSs have sent so far."""
        return sum(antenna.downlinks for antenna in self.radio.antennas("bs"))

    def await_link(self, frames: int) -> None:
        """Wait until this many more downlinks have been sent."""
        target = self.downlinks() + frames
        self.until(lambda: self.downlinks() >= target, "hang: the link did not come up")

    def until(self, condition: Callable[[], object], complaint: str) -> None:
        """Raises Breach if it never holds, and RunEnded if the BS ends by itself first."""
        deadline, bs = time.monotonic() + HANG_S, self.current.get("bs")
        while not condition():
            if bs and bs.handle.poll() is not None:
                raise RunEnded
            if time.monotonic() > deadline:
                raise Breach(complaint)
            time.sleep(0.01)

    def _extras(self, role: str) -> list[str]:
        if self.scene == "watched" and role != "emulator":
            return ["--view", "--view-port=0", f"--record={self.out / f'recording-{len(self.processes)}'}"]
        if self.scene == "file" and role != "emulator":
            return [f"--send={self.folder / 'sent.bin'}" if role == "bs" else f"--receive={self.out / 'got.bin'}"]
        return []


def _collect(pipe: IO[str], lines: list[str]) -> None:
    with pipe:
        for line in pipe:
            lines.append(line)


def _free_address() -> str:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def _obey_file_modes() -> None:
    """Root could write in a read-only folder. The child gives up that right: PR_CAPBSET_DROP, CAP_DAC_OVERRIDE."""
    _LIBC.prctl(24, 1, 0, 0, 0)


_LIBC = ctypes.CDLL(None)
