"""These tests use only the public names and the command, so that private modules can move under them."""

import shutil
from pathlib import Path

import pytest
from release.stored import DATA, read_json

from transceiver.cli.main import run


@pytest.fixture(autouse=True)
def in_a_copy_of_the_data(tmp_path, monkeypatch):
    """Commands write into a sweep's folder, so each test has its own copy, as its working folder."""
    monkeypatch.chdir(shutil.copytree(DATA, tmp_path / "data"))


@pytest.fixture
def afdm(capsys):
    """Runs a command line that must succeed, and returns its --json."""

    def report_of(line, *words):
        Path("report.json").unlink(missing_ok=True)
        assert run([*line.split(), *words, "--json", "report.json"]) == 0, capsys.readouterr().err
        return read_json("report.json")

    return report_of


@pytest.fixture
def refusal(capsys):
    """Runs a command line that must be refused as bad input, and returns the message."""

    def message_of(line):
        capsys.readouterr()
        assert run(line.split()) == 2
        return capsys.readouterr().err

    return message_of
