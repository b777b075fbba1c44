"""Exit code 1 means poison, and no failure of any program can be taken for it."""

import os
import platform
import signal
import subprocess
import sys

import pytest

from tests.scan import toy

PROGRAMS = {"vbd": "cli", "vbd-scan": "vbd_scan.__main__", "vbd-train": "vbd_train.__main__"}
SIGNAL_AT_IMPORT = """
import os, sys
def spy(event, arguments):
    if event == "import" and arguments[0] == "numpy":
        os.kill(os.getpid(), {})
sys.addaudithook(spy)
"""
TERMINATE = "os.kill(os.getpid(), signal.SIGTERM)"


def run(program, *arguments, first="", **options):
    code = f"{first}\nfrom {PROGRAMS[program]} import main\nmain()"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.run([sys.executable, "-c", code, *arguments], text=True, **pipes | options)


def command(body):
    """Run one line as the whole of a command."""
    code = f"""import ctypes, os, signal, sys, time, typer
from vbd_scan.commands.console import run
def command(word: str):
    {body}
run(command)"""
    return subprocess.run([sys.executable, "-c", code, "x"], capture_output=True, text=True)


@pytest.fixture
def closed_pipe():
    reading, writing = os.pipe()
    os.close(reading)
    yield writing
    os.close(writing)


@pytest.mark.parametrize("words", ["vbd -h", "vbd --version", "vbd-scan -h", "vbd-train -h"])
def test_help_into_a_closed_pipe(here, closed_pipe, words):
    done = run(*words.split(), stdout=closed_pipe)
    assert done.returncode == 2 and "Traceback" not in done.stderr


def test_a_mistyped_option_with_nowhere_to_complain(here, closed_pipe):
    assert run("vbd", "scan", "--mistyped", stderr=closed_pipe).returncode == 2
    assert run("vbd-scan", "--mistyped", preexec_fn=lambda: os.close(2)).returncode == 2


def test_verdicts_are_not_lost_unseen_when_standard_output_is_closed(here):
    toy.write(here, {"1.png": toy.CLEAN})
    done = run("vbd-scan", "1.png", "--bundle", "bundle.zip", preexec_fn=lambda: os.close(1))
    assert done.returncode == 2 and "Cannot write standard output" in done.stderr


@pytest.mark.parametrize("program", PROGRAMS)
def test_a_broken_library(here, program):
    toy.write(here, {"cv2.py": b"raise ImportError('libGL.so.1: cannot open it')"})
    words = {"vbd": "scan . --bundle bundle.zip", "vbd-scan": ". --bundle bundle.zip"}
    done = run(program, *words.get(program, ".").split())
    [line] = done.stderr.splitlines()
    assert done.returncode == 2 and "libGL" in line


@pytest.mark.parametrize(
    ("program", "number"),
    [("vbd", signal.SIGINT), ("vbd-scan", signal.SIGTERM), ("vbd-train", signal.SIGTERM)],
)
def test_a_signal_during_the_start(here, program, number):
    done = run(program, "-h", first=SIGNAL_AT_IMPORT.format(number))
    assert (done.returncode, done.stderr) == (2, f"Error: Interrupted as {program} started.\n")


def test_a_signal_waits_for_an_import_that_would_swallow_it(here):
    body = f"import os, signal\ntry:\n    {TERMINATE}\nexcept BaseException:\n    pass"
    toy.write(here, {"library.py": body.encode()})
    done = command("import library; time.sleep(100)")
    assert (done.returncode, done.stderr) == (2, "Error: Interrupted before the end.\n")


@pytest.mark.parametrize("ending", ["sys.exit(1)", "sys.exit('why')", "raise GeneratorExit"])
def test_a_library_that_ends_the_program(here, ending):
    assert command(ending).returncode == 2


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc")
def test_native_code_that_ends_the_program(here):
    done = command("ctypes.CDLL(None).exit(1)")
    assert done.returncode == 2 and "native library" in done.stderr


def test_only_a_command_can_say_poison(here):
    assert command("raise typer.Exit(1)").returncode == 1


def test_sigterm_leaves_nothing_of_a_half_made_copy(here):
    toy.write(here / "in", toy.many(3) | {"cat/1.png": toy.CLEAN})
    before = sorted(os.listdir())
    first = f"""import glob, os, signal, sys
def spy(event, arguments):
    if event == "os.link" and glob.glob(".vbd-*.tmp"):
        {TERMINATE}
sys.addaudithook(spy)"""
    done = run("vbd", "sanitize", "in", "--bundle", "bundle.zip", "--out", "copy", first=first)
    assert done.returncode == 2 and "Interrupted" in done.stderr
    assert sorted(os.listdir()) == before
