"""Two ways to run `vbd-scan`, each in an empty folder that holds the toy bundle."""

import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

from tests.scan import toy
from vbd_scan.bundle import write_bundle
from vbd_scan.commands.console import application, guarded
from vbd_scan.commands.scan import scan as scan_command

ROOT = Path(__file__).parents[2]
USUAL = ("--bundle", "bundle.zip", "--workers", "1", "--device", "cpu")


class Ran(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    write_bundle(toy.bundle(), "bundle.zip")
    return tmp_path


@pytest.fixture
def call(capfd):
    """Run a command function in this process, which is quicker."""

    def run(command, *arguments):
        app = application()
        app.command()(guarded(command))
        with pytest.raises(SystemExit) as end:
            app([*map(os.fspath, arguments)])
        return Ran(end.value.code, *capfd.readouterr())

    return run


@pytest.fixture
def scan(here, call):
    return lambda *arguments: call(scan_command, *USUAL, *arguments)


@pytest.fixture
def start(here):
    """Start a process of its own, after the Python statements in `first`."""
    started = []

    def run(*arguments, first="", under=(), **options):
        program = f"{first}\nfrom vbd_scan.__main__ import main\nmain()"
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        command = [*under, sys.executable, "-c", program, *USUAL, *arguments]
        started.append(subprocess.Popen(command, text=True, **pipes | options))
        return started[-1]

    yield run
    for process in started:
        with process:
            process.kill()
