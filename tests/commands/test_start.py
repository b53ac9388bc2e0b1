"""How a run starts: what it compiles, where, and what it says of that."""

import io
import re

import pytest
from helpers import settings
from rich.console import Console

from transceiver.cli.progress import Progress
from transceiver.phy.downlink_transmitter import DownlinkTransmitter
from transceiver.runtime.rehearsal import compile_precoder
from transceiver.settings.phy_config import phy_config
from transceiver.support import compiling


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
def test_the_precoder_can_be_compiled_ahead_for_any_link(values, monkeypatch):
    bursts, precode = [], DownlinkTransmitter.precode
    monkeypatch.setattr(DownlinkTransmitter, "precode", lambda *arguments: bursts.append(precode(*arguments)))
    compile_precoder(phy_config(settings(**values)))
    assert [burst.fallback for burst in bursts] == [False]
