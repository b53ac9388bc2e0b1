"""Only the radio back ends may need Linux. These tests take away what Windows lacks."""

import os
import subprocess
import sys

import pytest
from helpers import AFDM

# The libraries come first, since on this system they rightly use what it has.
WITHOUT_POSIX = """
import importlib, os, pkgutil, select, signal, socket, sys, time
import concurrent.futures.process, cyclopts, matplotlib.figure, numba, osqp, scipy.linalg, sigmf, websockets.sync.server
import platformdirs, zmq.auth.thread

for name in "fcntl grp posix pty pwd resource syslog termios tty".split():
    sys.modules[name] = None
for module, names in {
    os: "fork getuid geteuid getpgid killpg mkfifo nice O_NONBLOCK pread pwrite sched_getaffinity setsid statvfs wait4",
    select: "epoll poll",
    signal: "alarm pthread_sigmask setitimer SIGALRM SIGCONT SIGHUP SIGKILL SIGPIPE SIGQUIT SIGSTOP SIGUSR1",
    socket: "AF_UNIX MSG_DONTWAIT SO_REUSEPORT",
    time: "clock_gettime",
}.items():
    for name in names.split():
        vars(module).pop(name, None)

import transceiver
for module in pkgutil.walk_packages(transceiver.__path__, "transceiver."):
    if module.name not in ("transceiver.radio.hardware.pluto", "transceiver.radio.hardware.soapy"):
        importlib.import_module(module.name)
        print(module.name)

sys.argv = ["afdm", "config"]
transceiver.cli.main.main()
"""


@pytest.mark.long
def test_every_module_loads_and_a_command_runs_without_posix():
    done = subprocess.run([sys.executable, "-c", WITHOUT_POSIX], capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr
    assert {"transceiver.runtime.loopback", "transceiver.view.server", "[waveform]"} <= set(done.stdout.split())


def test_on_windows_the_pipe_from_the_parent_is_not_at_descriptor_0():
    script = (
        "import os, sys; from transceiver.runtime import process; sys.platform = 'win32'; process.set_up();"
        "print(os.read(0, 9), os.read(sys.stdin.fileno(), 9))"
    )
    done = subprocess.run([sys.executable, "-c", script], input="job", capture_output=True, text=True, timeout=400)
    assert done.stdout.split() == ["b''", "b'job'"], done.stderr


@pytest.mark.parametrize(
    ("encoding", "words", "status"),
    [("cp1252", ["sweep", "--help"], 0), ("ascii", ["config", "--snr", "−5 µs"], 2)],
)
def test_an_old_code_page_does_not_stop_a_command(encoding, words, status):
    environment = os.environ | {"PYTHONIOENCODING": encoding}
    done = subprocess.run([*AFDM, *words], env=environment, capture_output=True, encoding=encoding, timeout=400)
    assert (done.returncode, "Traceback" in done.stderr) == (status, False), done.stderr
    assert "snr" in done.stdout + done.stderr
