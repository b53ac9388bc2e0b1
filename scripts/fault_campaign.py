"""Inject seeded faults into real processes, and check that each run stays whole. It needs Linux.

    python scripts/fault_campaign.py --faults 200 --seed 1

The seed fixes which faults come, in what order and how hard. Where they land in a frame is left to the scheduler.
"""

import argparse
import random
import shutil
import sys
import tempfile
import time
from collections import Counter, deque
from contextlib import closing
from pathlib import Path

from campaign_parts import checks, kinds
from campaign_parts.rack import ROLES, SCENES, Breach, Rack, RunEnded

_FAULTS_IN_A_TRIAL = 8
_FRAMES_FOR_A_FAULT = 110


def trial(folder: Path, scene: str, faults: list[str], seed: int, **values: object) -> tuple[list[str], list[str]]:
    """One run of the link. Returns the faults that were injected before it ended, and what went wrong."""
    tapped = any(name in kinds.MESSAGE for name in faults)
    # Lock-step frames race by while a stranger's process starts.
    strangers = 0 if scene == "real time" else sum(name in kinds.STRANGER for name in faults)
    frames = _FRAMES_FOR_A_FAULT * (len(faults) + 2 + 3 * strangers)
    injected, found = [], []
    with closing(Rack(folder, scene, frames, tapped, seed)) as rack:
        rack.values |= values
        try:
            for role in rack.rng.sample(ROLES, len(ROLES)):
                rack.start(role)
            try:
                for name in faults:
                    _await_a_moment(rack, name)
                    kinds.ALL[name](rack)
                    injected.append(name)
            except RunEnded:
                pass
            found += checks.breaches(rack)
        except Breach as breach:
            found.append(str(breach))
        rack.out.chmod(0o755)
        for process in rack.processes:
            (folder / f"{process.name}.log").write_text("".join(process.stderr + process.stdout))
    return injected, found


def _await_a_moment(rack: Rack, fault: str) -> None:
    """A process is hit at any time: while it starts, in a handshake, or once the link is up again."""
    if fault in kinds.PROCESS and rack.rng.random() < 0.35:
        time.sleep(rack.rng.uniform(0, 3))
    else:
        rack.await_link(rack.rng.randint(20, 50))
    if rack.frames_left() < _FRAMES_FOR_A_FAULT:
        # A process that was started again after the run's end would wait for one that never comes.
        raise RunEnded


def _deal(count: int, rng: random.Random) -> deque[str]:
    """Every kind comes equally often, but for those that hit a process, which come twice as often."""
    names: list[str] = []
    while len(names) < count:
        deck = [*kinds.ALL, *kinds.PROCESS]
        names += rng.sample(deck, len(deck))
    return deque(names[:count])


def campaign(folder: Path, count: int, seed: int) -> tuple[Counter[str], int]:
    """Returns how many faults of each kind were injected, and how many trials failed. Those keep their folders."""
    rng = random.Random(seed)
    waiting, injected, failed, number = _deal(count, rng), Counter[str](), 0, 0
    while waiting:
        faults = [waiting.popleft()]
        while waiting and len(faults) < _FAULTS_IN_A_TRIAL and faults[-1] not in kinds.LAST:
            faults.append(waiting.popleft())
        number += 1
        scene, began = list(SCENES)[number % len(SCENES)], time.monotonic()
        done, found = trial(folder / f"trial-{number}", scene, faults, rng.getrandbits(31))
        injected.update(done)
        # A fault that the end of the run cut short is injected again.
        waiting.extendleft(reversed(faults[len(done) + bool(found) :]))
        verdict = "FAILED" if found else "ok"
        print(f"{number:3} {verdict}, {scene}, {time.monotonic() - began:.0f} s: {', '.join(done)}", flush=True)
        if found:
            failed += 1
            print(
                *(f"      {breach}" for breach in found), f"      next: {faults[len(done) :][:1]}", sep="\n", flush=True
            )
        else:
            shutil.rmtree(folder / f"trial-{number}")
    return injected, failed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--faults", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    folder = Path(tempfile.mkdtemp(prefix="afdm-faults-"))
    injected, failed = campaign(folder, arguments.faults, arguments.seed)
    print(f"\nEmulated: {injected.total()} faults. {', '.join(f'{name} {n}' for name, n in sorted(injected.items()))}")
    if failed:
        print(f"{failed} trials failed. Their files and logs are in {folder}.")
        return 1
    folder.rmdir()
    print("No hang, orphan, traceback, live transmitter or corrupt file, and every count is whole.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
