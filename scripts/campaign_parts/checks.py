"""What must hold once a trial's processes have ended."""

import contextlib
import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil

from campaign_parts.rack import Process, Rack
from transceiver.link.payload import packings

# Bad samples make some frames half wrong. Counts that were garbled, or scored against the wrong bits, go beyond this.
_MAX_BER = 0.25
_ORPHAN_S = 30.0


def breaches(rack: Rack) -> Iterator[str]:
    """Wait for the end, and yield all that is wrong. Raises Breach at a hang."""
    statuses = {role: rack.current[role].wait() for role in ("bs", "ue")}
    emulator = rack.current["emulator"]
    if statuses["bs"]:
        # A run that ends between two sessions has no radio with which to tell the emulator.
        emulator.handle.terminate()
    for process in rack.processes:
        process.wait()
        yield from _of_process(process)
    yield from rack.radio.breaches
    yield from left_open(rack)
    yield from of_files(rack)
    yield from _of_the_run(rack, statuses)


def result_of(process: Process) -> dict[str, Any] | None:
    """From its file, or from its standard output if it could not write one."""
    printed = [line for line in process.stdout if line.startswith("{")]
    text = process.json.read_text() if process.json.exists() else printed[0] if printed else None
    return None if text is None else json.loads(text)


def _of_process(process: Process) -> Iterator[str]:
    for line in process.stderr:
        # Before the interpreter has reached our code, a signal may get Python's own words.
        if not line.startswith("afdm: ") and not process.killed:
            yield f"traceback or stray output from {process.name}: {line.strip()}"
    deadline = time.monotonic() + _ORPHAN_S
    while (alive := [child for child in process.children if _alive(child)]) and time.monotonic() < deadline:
        time.sleep(0.05)
    if alive:
        yield f"orphan: {process.name} left {alive}"


def _alive(process: psutil.Process) -> bool:
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def left_open(rack: Rack) -> Iterator[str]:
    """Only a process that was killed may leave a radio open."""
    for role in ("bs", "ue"):
        live = sum(bool(antenna.began) and not antenna.closed for antenna in rack.radio.antennas(role))
        if live > sum(process.killed for process in rack.processes if process.name.startswith(role)):
            yield f"live transmitter: the {role} ended with its radio open"


def of_files(rack: Rack) -> Iterator[str]:
    """Each file must be whole, and each result must agree with itself and with the tap."""
    killed = [str(process.handle.pid) for process in rack.processes if process.killed]
    for path in sorted(rack.out.rglob("*")):
        try:
            yield from _of_file(rack, path, killed)
        except ValueError as error:
            yield f"corrupt file: {path.name}: {error}"
    for process in rack.processes:
        if not process.json.exists() and (result := result_of(process)) and "frames" in result:
            yield from _of_counts(rack, process.name, result)


def _of_file(rack: Rack, path: Path, killed: list[str]) -> Iterator[str]:
    if path.suffix == ".part":
        # Nothing can be removed from a read-only folder.
        if not any(pid in path.name for pid in killed) and rack.out.stat().st_mode & 0o200:
            yield f"a scratch file was left: {path.name}"
    elif path.suffix == ".json":
        if "frames" in (result := json.loads(path.read_text())):
            yield from _of_counts(rack, path.name, result)
    elif path.suffix == ".sigmf-meta":
        json.loads(path.read_text())
    elif path.suffix == ".jsonl":
        for line in path.read_text().splitlines():
            json.loads(line)
    elif path.name == "got.bin" and path.read_bytes() != (rack.folder / "sent.bin").read_bytes():
        yield "corrupt file: what was received is not what was sent"


def _of_counts(rack: Rack, name: str, result: dict[str, Any]) -> Iterator[str]:
    stages, (packing, _) = result["stages"], packings(rack.phy, rack.settings.link.fec)
    bits = packing.known_bits if result["data"] else rack.phy.downlink.bits
    for run in (result, *result["earlier_runs"]):
        frames, downlink = run["frames"], run["downlink"]
        if frames["planned"] != frames["delivered"] + frames["lost"] or not 0 <= frames["late"] <= frames["lost"]:
            yield f"counts: {name} has {frames}"
        if downlink["bits"] != frames["delivered"] * bits:
            yield f"counts: {name} has {downlink['bits']} bits in {frames['delivered']} frames"
        if frames["delivered"] > 100 and downlink["ber"] > _MAX_BER:
            yield f"counts: {name} has a BER of {downlink['ber']}"
    if not result["frames"]["delivered"] == stages["downlink_locked"] <= stages["downlink_sent"]:
        yield f"counts: {name} has {result['frames']} but {stages}"
    if not name.startswith("loopback") and stages["downlink_sent"] > rack.downlinks():
        yield f"counts: {name} has {stages['downlink_sent']} downlinks, and {rack.downlinks()} were on the air"


def _of_the_run(rack: Rack, statuses: dict[str, int]) -> Iterator[str]:
    bs, ue = (result_of(rack.current[role]) for role in ("bs", "ue"))
    if bs is None or ue is None:
        yield "an end gave no result"
    elif not rack.stopped_early:
        out_of_frames = bs["frames"]["planned"] == rack.values["run.frames"]
        if not (out_of_frames or (bs["data"] and bs["data"]["file"]["whole"] and (rack.out / "got.bin").exists())):
            yield f"the run ended early, with {bs['frames']} and {bs['diagnosis']}"
        if statuses["bs"] != bool(bs["diagnosis"]):
            yield f"the BS exited with {statuses['bs']}, and its diagnosis is {bs['diagnosis']}"
        if bs != {**ue, "earlier_runs": []}:
            yield f"the two ends have different results: {bs['frames']} and {ue['frames']}, {ue['diagnosis']}"
