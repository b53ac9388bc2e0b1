"""Send iperf 2 over an emulated link on the wall clock, at half the link's goodput.

    python scripts/iperf_check.py --seconds 30 [flags of afdm loopback]

It measures the goodput with uncoded test bits first. It takes under four minutes, and wants the machine to itself.
It exits with 1 if a stream loses 1 % of its datagrams or more, or does not get the server's report.
"""

import argparse
import json
import re
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

LINK = [sys.executable, "-m", "transceiver", "loopback", "--realtime", "--snr", "20"]
HOST = "127.0.0.1"
# The streams, and the bytes in a datagram.
CASES = [(1, 1470), (2, 1470), (1, 8192), (2, 8192), (2, 200)]
_MAX_LOSS = 0.01
_START_S = 600
# iperf repeats its last datagram until it has the report. Those copies may be queued for 2 s.
_DRAIN_S = 3


def udp_socket() -> socket.socket:
    end = socket.socket(type=socket.SOCK_DGRAM)
    end.bind((HOST, 0))
    return end


def free_port() -> int:
    with udp_socket() as end:
        return int(end.getsockname()[1])


@contextmanager
def running(words: list[str], output: int | None = None) -> Iterator[subprocess.Popen[bytes]]:
    with subprocess.Popen(words, stdout=output) as process:
        try:
            yield process
        finally:
            process.send_signal(signal.SIGINT)
            try:
                process.wait(30)
            except subprocess.TimeoutExpired:
                process.kill()


def goodput_bps(flags: list[str]) -> float:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "result.json"
        # With --fec and no traffic the packets would be idle.
        uncoded = [flag for flag in flags if flag != "--fec"]
        if subprocess.run([*LINK, *uncoded, "--frames", "1000", "--json", str(path)], check=False).returncode:
            sys.exit("The link does not work with test bits.")
        goodput = json.loads(path.read_text(encoding="utf-8"))["downlink"]["goodput_bps"]
    return float(goodput or sys.exit("The link carried no test bits. To ask for the code, give it as --fec."))


def wait_until_up(link: subprocess.Popen[bytes], entry: int, server: socket.socket) -> None:
    """Until a datagram has crossed."""
    deadline = time.monotonic() + _START_S
    server.settimeout(1)
    with udp_socket() as client:
        while link.poll() is None and time.monotonic() < deadline:
            client.sendto(b"", (HOST, entry))
            try:
                server.recv(1)
            except TimeoutError:
                continue
            time.sleep(_DRAIN_S)
            return
    sys.exit("No datagram has crossed the link.")


def measure(entry: int, exit_port: int, streams: int, size: int, rate_bps: float, seconds: float) -> tuple[str, bool]:
    """Each stream's losses as the server reports them to the client, and whether they are low enough."""
    iperf = ["iperf", "-u", "-l", str(size)]
    client = ["-c", HOST, "-p", entry, "-P", streams, "-b", round(rate_bps / streams), "-t", seconds]
    with running([*iperf, "-s", "-B", HOST, "-p", str(exit_port)], subprocess.DEVNULL):
        time.sleep(1)
        text = subprocess.check_output([*iperf, *map(str, client)], text=True, timeout=seconds + 60)
        time.sleep(_DRAIN_S)
    reports = [(int(lost), int(total)) for lost, total in re.findall(r"(\d+)/ *(\d+) \(", text)]
    losses = [f"{lost} of {total} lost" for lost, total in reports] + ["no report"] * (streams - len(reports))
    line = f"iperf -P {streams} -l {size}, {rate_bps / 1e3:.0f} kbit/s in all: {', '.join(losses)}"
    return line, len(reports) == streams and all(lost < _MAX_LOSS * total for lost, total in reports)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("--seconds", type=float, default=30, help="of each iperf run")
    options, flags = parser.parse_known_args()
    if not shutil.which("iperf"):
        sys.exit("iperf 2 is not installed. On Debian: apt install iperf")
    rate_bps, server, entry = goodput_bps(flags) / 2, udp_socket(), free_port()
    exit_port = server.getsockname()[1]
    with running([*LINK, *flags, "--udp-in", str(entry), "--udp-out", str(exit_port)]) as link:
        with server:
            wait_until_up(link, entry, server)
        outcomes = [measure(entry, exit_port, *case, rate_bps, options.seconds) for case in CASES]
    for line, passed in outcomes:
        print(f"{'ok    ' if passed else 'FAILED'} {line}")
    return int(not all(passed for _, passed in outcomes))


if __name__ == "__main__":
    sys.exit(main())
