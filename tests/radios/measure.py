"""Prints the figures of docs/hardware.md, in some minutes: PYTHONPATH=tests python tests/radios/measure.py"""

import os
import tempfile
from contextlib import closing
from pathlib import Path

from helpers import settings
from radios.driving import PAPER_DOPPLER, calibrated, link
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


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        build_module(Path(scratch))
        os.environ["SOAPY_SDR_PLUGIN_PATH"] = scratch
        imposed_channel(Path(scratch))
        fixed_channel(Path(scratch))
        snr_errors()
