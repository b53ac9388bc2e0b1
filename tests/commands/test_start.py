"""How a run starts: what it compiles, where, and what it says of that."""

import io
import queue
import re
import sys
from types import SimpleNamespace

import pytest
from helpers import afdm, settings
from rich.console import Console

from transceiver.cli.progress import Progress
from transceiver.experiments.sweep.workers import open_workers
from transceiver.phy.downlink_transmitter import DownlinkTransmitter
from transceiver.runtime import rehearsal
from transceiver.settings.phy_config import phy_config
from transceiver.support import compiling, disk_cache


def test_a_log_gets_one_line_for_a_burst_of_kernels_and_none_without(capsys):
    with Progress():
        pass
    assert capsys.readouterr().err == "afdm: Starting.\n"
    with Progress():
        for number in range(30):
            compiling.report(compiling.Report(f"kernel{number}", 40))
    assert capsys.readouterr().err.count("Compiling") == 1


def test_a_terminal_gets_a_bar_until_there_is_other_news():
    def shown():
        (console := Console(file=io.StringIO(), width=100)).print(progress)
        return console.file.getvalue()

    with Progress() as progress:
        for name in "abcba":
            compiling.report(compiling.Report(name, 12))
        assert re.search(r"━{6} .*3 of at most 12 kernels", shown())
        progress.say("Frame 1")
        assert shown() == "Frame 1\n"


@pytest.mark.parametrize(
    "values",
    [
        {},
        {"frame__cycle": "1ms", "radio__antennas": 2, "link__users": 2},
        {"link__modulation": "16qam"},
        {"link__precoder": "mmse-receiver"},
        {"link__precoder": "zf", "link__predict": False},
    ],
    ids=str,
)
def test_a_rehearsal_reaches_the_precoder_of_any_link(values, monkeypatch):
    bursts, precode = [], DownlinkTransmitter.precode
    monkeypatch.setattr(DownlinkTransmitter, "precode", lambda *arguments: bursts.append(precode(*arguments)))
    monkeypatch.setattr(rehearsal, "disk_cache", SimpleNamespace(cached=lambda _, make: make()))
    assert rehearsal.rehearse_if_new(phy_config(settings(**values)), lambda: None)
    assert [burst.fallback for burst in bursts] == [False]


@pytest.mark.long
@pytest.mark.skipif(sys.platform == "win32", reason="needs symbolic links")
def test_only_the_run_that_compiles_says_so(tmp_path, monkeypatch):
    def says_so():
        outcome = afdm(tmp_path, "loopback", "--frames", 1)
        assert outcome.status == 0, outcome.stderr
        return "compil" in outcome.stderr.lower()

    says_so()  # fills the usual cache
    (cache := tmp_path / "cache").mkdir()
    for entry in disk_cache.folder().iterdir():
        if not entry.name.startswith(("count_errors-", "rehearsal-")) and entry.suffix != ".claim":
            (cache / entry.name).symlink_to(entry)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(cache))
    assert (says_so(), says_so()) == (True, False)


def test_what_a_sweeps_worker_compiles_is_shown_by_its_parent():
    reports, report = queue.Queue(), compiling.Report("a kernel", 7)
    with compiling.watched(reports.put), open_workers(2, None) as workers:
        workers.submit(compiling.report, report).result()
        assert reports.get(timeout=60) == report
