"""Prints the figures of docs/hil.md, docs/imposed-channel.md and docs/two-users.md, in some minutes.

PYTHONPATH=tests python tests/radios/measure.py [two-users]
"""

import json
import os
import sys
import tempfile
from contextlib import closing
from pathlib import Path

from helpers import settings
from radios.driving import PAPER_DOPPLER, calibrated, link
from radios.test_hil_suite import hil, write_rig
from radios.virtual.rig import KINDS, VirtualRig, build_module, three_paths

from transceiver.runtime.loopback import run_loopback


def fixed_channel(folder):
    for kind in KINDS:
        with closing(VirtualRig(kind, channel__profile=three_paths(folder, kind))) as rig:
            result = link(rig, run__frames=200, **calibrated(rig, folder))[1]
        down = result.downlink
        print(f"{kind}, three paths, 20 dB: {down.errors} errors in {down.bits} bits, {result.frames.lost} frames lost")


def imposed_channel(folder):
    with closing(VirtualRig("usrp", channel__snr=45)) as rig:
        asked = {"radio__impose_channel": "paper", **PAPER_DOPPLER, **calibrated(rig, folder)}
        print(f"imposed, no precoder: {link(rig, link__precoder='none', run__frames=200, **asked)[1].downlink.ber:.2f}")
        for snr in (10, 15, 20):
            ours = link(rig, channel__snr=snr, run__frames=1000, **asked)[1]
            runs = (settings("usrp", channel__snr=db, run__frames=1000, **PAPER_DOPPLER) for db in (snr, snr - 1))
            same, lower = (run_loopback(run, lambda _: None).downlink.ber_all for run in runs)
            print(
                f"imposed, rslp, {snr} dB: {ours.downlink.ber_all:.2e}; "
                f"loopback {same:.2e}, and {lower:.2e} at 1 dB less"
            )


def snr_errors():
    for kind in KINDS:
        errors = []
        for snr in range(0, 26, 5):
            with closing(VirtualRig(kind, channel__snr=snr)) as rig:
                result = link(rig, run__frames=48)[1]
            errors += [result.downlink.snr_db - snr, result.uplink.snr_db - snr]
        print(f"{kind}, measured SNR less the truth, 0 to 25 dB: {min(errors):+.2f} to {max(errors):+.2f} dB")


def two_users(folder):
    """Each seed's draw of a flat, still channel stands for one placing in a room."""

    def room(seed):
        air = {"channel__profile": "flat", "channel__speed": 0, "channel__snr": 25, "run__seed": seed}
        return closing(VirtualRig("usrp", antennas=2, users=2, **air))

    with room(1) as rig:
        applied = calibrated(rig, folder)
    for values in (applied, applied | {"link__precoder": "none"}, {"radio__calibration": "off"}):
        bers, lost = [], 0
        for seed in range(1, 7):
            with room(seed) as rig:
                result = link(rig, run__frames=20, **values)[1]
            bers, lost = [*bers, result.downlink.ber_all], lost + result.frames.lost
        print(f"B210, {values}: BER {sum(bers) / len(bers):.1e}, {min(bers):.1e} to {max(bers):.1e}; {lost} lost")


def killed_ue(folder):
    """On a clock that runs whether or not the hosts keep up, slowed so that they can."""
    with closing(VirtualRig("usrp", pace=0.04, antennas=2, users=2)) as rig:
        report = hil(folder, write_rig(folder, rig), "--transmit", "--require-hardware", "-k", "killed")
    users = json.loads((report.folder / "kill-bs.json").read_text())["users"]
    print(f"a killed UE, status {report.status}: {[user['frames'] for user in users]}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        build_module(Path(scratch))
        os.environ["SOAPY_SDR_PLUGIN_PATH"] = scratch
        two_users(Path(scratch))
        killed_ue(Path(scratch))
        if sys.argv[1:] != ["two-users"]:
            imposed_channel(Path(scratch))
            fixed_channel(Path(scratch))
            snr_errors()
