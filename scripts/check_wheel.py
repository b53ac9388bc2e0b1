"""Build the sdist and from it the wheel, install that into an empty environment, and run it away from the checkout.

    python scripts/check_wheel.py
    python scripts/check_wheel.py --git --python /usr/bin/python3.13

Only the declared dependencies are installed, and the kernels are compiled afresh, as on a new user's machine.
"""

import argparse
import contextlib
import json
import os
import re
import subprocess
import sys
import tempfile
import time
import zipfile
from email import message_from_bytes
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = ROOT / "transceiver"
PRESETS = ("paper", "usrp", "pluto")
FRAMES = 20
IMPORT_ALL = """
import importlib, pkgutil, transceiver
from transceiver import *
for module in pkgutil.walk_packages(transceiver.__path__, "transceiver."):
    importlib.import_module(module.name)
print(transceiver.__file__)
"""
_LONGEST_S = 600


def require(condition: object, message: str) -> None:
    if not condition:
        sys.exit(f"check_wheel: {message}")


def output_of(*command: str | Path) -> str:
    """What a command prints. It must succeed."""
    done = subprocess.run(command, capture_output=True, encoding="utf-8", errors="replace", timeout=_LONGEST_S)
    require(done.returncode == 0, f"`{' '.join(map(str, command))}` failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def build_wheel(folder: Path) -> Path:
    """By way of the sdist, so that a file which the sdist lacks is missed."""
    output_of(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT)
    (wheel,) = folder.glob("*-py3-none-any.whl")
    return wheel


def check_contents(wheel: Path) -> None:
    """It holds the package's files and no others, with the licence and the README."""
    sources = {
        path.relative_to(ROOT).as_posix()
        for path in PACKAGE.rglob("[!.]*")
        if path.is_file() and "__pycache__" not in path.parts
    }
    with zipfile.ZipFile(wheel) as archive:
        described = {name.partition("/")[2]: name for name in archive.namelist() if ".dist-info/" in name}
        packed = set(archive.namelist()) - set(described.values())
        metadata = message_from_bytes(archive.read(described["METADATA"]))
    require(packed == sources, f"the wheel lacks {sorted(sources - packed)} and adds {sorted(packed - sources)}")
    require("licenses/LICENSE" in described and metadata["License-Expression"], "the wheel has no licence")
    require(metadata["Requires-Python"] and metadata.get_payload(), "the wheel has no Python version or no README")


def install(python: str, environment: Path, source: str) -> Path:
    """Returns the folder of the new environment's commands. Not even pip is in there."""
    output_of(python, "-m", "venv", "--without-pip", environment)
    commands = environment / ("Scripts" if sys.platform == "win32" else "bin")
    output_of(sys.executable, "-m", "pip", "--python", environment, "install", "--no-compile", source)
    return commands


def check_page(url: str) -> None:
    """The live view serves each of its files as it is in the checkout."""
    direct = build_opener(ProxyHandler({}))
    for path in (PACKAGE / "view" / "page").glob("[!.]*"):
        with direct.open(url + path.name.replace("index.html", ""), timeout=60) as answer:
            require(answer.read().splitlines() == path.read_bytes().splitlines(), f"the view's {path.name} differs")


def check_loopback(afdm: Path) -> None:
    """A link comes up, and its view is served meanwhile."""
    line = [str(afdm), "loopback", f"--frames={FRAMES}", "--view", "--view-port=0", "--json=result.json"]
    # In CI the compilers share their cores with the tests.
    line += [f"--set=run.wait={_LONGEST_S}s", "--set=run.timeout=60s"]
    log = Path("loopback.log")
    with log.open("wb") as file, subprocess.Popen(line, stdout=file, stderr=file) as process:
        try:
            while not (url := re.search(rb"http://127\.0\.0\.1:\d+/", log.read_bytes())) and process.poll() is None:
                time.sleep(0.1)
            if url:
                check_page(url[0].decode())
            process.wait(_LONGEST_S)
        finally:
            process.terminate()
    output = log.read_text(encoding="utf-8", errors="replace")
    require(url and process.returncode == 0, f"afdm loopback --view failed:\n{output}")
    result = json.loads(Path("result.json").read_bytes())
    require(result["frames"]["delivered"] == FRAMES and result["downlink"]["ber"] < 0.02, f"a poor link:\n{output}")


def check_install(commands: Path) -> None:
    """Run it in the working folder. It may write nothing into its environment, which could be read-only."""
    environment = commands.parent
    before = _files(environment)
    home = Path(output_of(commands / "python", "-c", IMPORT_ALL).strip())
    require(home.is_relative_to(environment), f"the package came from {home}")
    for preset in PRESETS:
        output_of(commands / "afdm", "config", "--preset", preset)
    check_loopback(commands / "afdm")
    written = sorted(str(path) for path, _ in _files(environment) ^ before)
    require(not written, f"running it changed the install: {written[:5]}")


def _files(folder: Path) -> set[tuple[Path, int]]:
    return {(path, path.lstat().st_mtime_ns) for path in folder.rglob("*")}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--git", action="store_true", help="install the last commit by its git URL, not the wheel")
    parser.add_argument("--python", type=Path, default=sys.executable, help="the path of the Python to install for")
    arguments = parser.parse_args()
    python, began = str(arguments.python.absolute()), time.monotonic()
    with tempfile.TemporaryDirectory(prefix="afdm-wheel-") as name, contextlib.chdir(name):
        scratch = Path.cwd()
        os.environ.pop("PYTHONPATH", None)
        if arguments.git:
            source = f"git+{ROOT.as_uri()}"
        else:
            check_contents(wheel := build_wheel(scratch / "dist"))
            source = str(wheel)
        commands = install(python, scratch / "environment", source)
        os.environ.update(NUMBA_CACHE_DIR=str(scratch / "kernels"), PYTHONPYCACHEPREFIX=str(scratch / "bytecode"))
        check_install(commands)
    print(f"{'The git URL' if arguments.git else 'The wheel'} installs and runs ({time.monotonic() - began:.0f} s).")


if __name__ == "__main__":
    main()
