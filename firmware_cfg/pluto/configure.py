#!/usr/bin/env python3
"""Change a PlutoSDR's boot settings over SSH. It shows what would change, and changes nothing without --apply.

    python firmware_cfg/pluto/configure.py 192.168.3.1 --ad9364
    python firmware_cfg/pluto/configure.py 192.168.4.1 --ppm -12.5 --apply
    python firmware_cfg/pluto/configure.py 192.168.3.1 --two-channels

The factory password of root is `analog`. SSH asks for it once to read, and once more to write.
A PlutoSDR makes a new host key at each boot, so the key is neither checked nor stored. Use a direct cable.
"""

import argparse
import os
import re
import subprocess
import sys

NOMINAL_HZ = 40_000_000
MAX_PPM = 200
# Older firmware reads the first two variables, and newer firmware the third.
AD9364 = {"attr_name": "compatible", "attr_val": "ad9364", "compatible": "ad9364"}
# An AD9361 tunes as widely as an AD9364, and has a second channel.
TWO_CHANNELS = {"attr_name": "compatible", "attr_val": "ad9361", "compatible": "ad9361", "mode": "2r2t"}
# Also reads the crystal correction in use: the factory calibration, unless the boot settings override it.
READ = "fw_printenv && echo xo_in_use=$(cat /sys/bus/iio/devices/*/xo_correction)"
# The last option hides the notice that a key was added.
SSH_OPTIONS = (f"UserKnownHostsFile={os.devnull}", "StrictHostKeyChecking=no", "LogLevel=ERROR")


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("host", help="the radio's address, such as 192.168.3.1")
    chip = parser.add_mutually_exclusive_group()
    chip.add_argument("--ad9364", action="store_true", help="tune from 70 MHz to 6 GHz, beyond the chip's rating")
    chip.add_argument(
        "--two-channels", action="store_true", help="the same, and a second channel (revision C or later)"
    )
    parser.add_argument("--ppm", type=float, help="how fast the radio's clock runs now; negative if it is slow")
    parser.add_argument("--apply", action="store_true", help="make the changes, and restart the radio")
    arguments = parser.parse_args()
    if not re.fullmatch(r"\w[\w.-]*", arguments.host):
        parser.error(f"{arguments.host!r} is not a host. Write it like 192.168.3.1")
    if arguments.ppm is not None and not abs(arguments.ppm) <= MAX_PPM:
        parser.error(f"--ppm must be within ±{MAX_PPM}. It is in parts per million, not in Hz")
    if not (arguments.ad9364 or arguments.two_channels) and arguments.ppm is None:
        parser.error("say what to change, with --ad9364, --two-channels or --ppm")
    return arguments


def on_radio(host: str, command: str) -> str:
    """Run a command on the radio over SSH, and return what it prints."""
    line = ["ssh", *(word for option in SSH_OPTIONS for word in ("-o", option)), f"root@{host}", command]
    try:
        return subprocess.run(line, check=True, stdout=subprocess.PIPE, text=True).stdout
    except FileNotFoundError:
        sys.exit("ssh is not installed. Install OpenSSH's client.")
    except subprocess.CalledProcessError as error:
        sys.exit(f"`{command}` failed on {host}, with status {error.returncode}. Check the address and the password.")


def main() -> None:
    arguments = parse_arguments()
    current = dict(line.split("=", 1) for line in on_radio(arguments.host, READ).splitlines() if "=" in line)
    wanted = dict(AD9364 if arguments.ad9364 else TWO_CHANNELS if arguments.two_channels else {})
    if arguments.ad9364 and current.get("mode") == "2r2t":
        wanted["mode"] = "1r1t"  # An AD9364 has one channel.
    if arguments.ppm is not None:
        wanted["xo_correction"] = str(round(int(current.get("xo_in_use") or NOMINAL_HZ) * (1 + 1e-6 * arguments.ppm)))
    changes = {name: value for name, value in wanted.items() if current.get(name) != value}
    for name, value in changes.items():
        print(f"{name}: {current.get(name, '(not set)')} -> {value}", flush=True)
    if not changes:
        print("The radio has these settings already.")
    elif not arguments.apply:
        print("Nothing was changed. Add --apply to make these changes and restart the radio.")
    else:
        on_radio(
            arguments.host, " && ".join([*(f"fw_setenv {name} {value}" for name, value in changes.items()), "reboot"])
        )
        print("Done. The radio is restarting. To undo a change, run `fw_setenv NAME OLD_VALUE` on it.")


if __name__ == "__main__":
    main()
