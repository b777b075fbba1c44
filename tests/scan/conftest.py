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
from vbd_scan.engine import runtime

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


@pytest.fixture
def gpu(monkeypatch):
    """`gpu(lie)` passes each output on "cuda" through `lie(name, inputs, output)`."""
    start, run = runtime.Session.__init__, runtime.Session.run

    def install(lie=lambda name, inputs, output: output):
        def start_on_cpu(session, graph, device="cpu", threads=1, name=""):
            start(session, graph, "cpu", threads, name)
            session.lie = lie if device == "cuda" else lambda name, inputs, output: output

        def run_and_lie(session, **inputs):
            return session.lie(session.name, inputs, run(session, **inputs))

        monkeypatch.setattr(runtime.Session, "__init__", start_on_cpu)
        monkeypatch.setattr(runtime.Session, "run", run_and_lie)
        monkeypatch.setattr(runtime, "_cuda_obstacle", lambda: None)

    return install
