"""Messages, progress and failure, as every command shows them."""

import os
import subprocess
import sys
import unicodedata
from pathlib import Path

import pytest
import typer
from hypothesis import example, given
from hypothesis import strategies as st

from vbd_scan.commands import console
from vbd_scan.errors import VbdError
from vbd_scan.text import printable

names = st.binary(min_size=1).map(lambda name: os.fsdecode(name.replace(b"\0", b"0")))


@given(names | st.text())
@example("\x1b[31m\x9b\u202e\u2028")
def test_printable_text_holds_no_control_and_can_be_encoded(text):
    shown = printable(text)
    assert not {unicodedata.category(c) for c in shown} & {"Cc", "Cf", "Cs", "Zl", "Zp"}
    assert printable(shown) == shown


def test_names_are_shown_as_they_are_spelt(capsys):
    console.say("[red]café :cat:[/] \udce9\n")
    assert capsys.readouterr().err == "[red]café :cat:[/] \\xe9\\n\n"


@given(names)
@example("it's $HOME `x` *")
@example("new\nline'7\\")
def test_a_shell_reads_a_quoted_command_back(name):
    line = console.shell("printf", "%s", name)
    assert printable(line) == line
    assert subprocess.check_output(["bash", "-c", line]) == os.fsencode(name)


def test_a_path_that_looks_like_an_option_is_marked_as_a_path():
    assert console.shell("vbd-scan", Path("-x"), "--bundle") == "vbd-scan ./-x --bundle"


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (VbdError("a\nb is bad"), "a\\nb is bad"),
        (PermissionError(13, "Permission denied", "x.zip"), "x.zip: Permission denied"),
        (KeyboardInterrupt(), "Interrupted"),
        (BrokenPipeError(), "closed"),
        (EOFError("short"), "Unexpected EOFError"),
        (ModuleNotFoundError(name="torch.nn"), "pip install '.[train]'"),
        (ModuleNotFoundError(name="distributed"), "pip install '.[dask]'"),
    ],
)
def test_any_failure_is_one_line_and_exit_2(error, words, capsys):
    def command():
        raise error

    with pytest.raises(typer.Exit) as caught:
        console.guarded(command)()
    [line] = capsys.readouterr().err.splitlines()
    assert caught.value.exit_code == 2
    assert words in line


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_output_that_fails_at_the_last_flush_is_still_exit_2():
    program = "from vbd_scan.commands.console import run\ndef f(x: str): print(x)\nrun(f)"
    with open("/dev/full", "w") as full:
        done = subprocess.run([sys.executable, "-c", program, "x"], stdout=full, stderr=-1)
    assert (done.returncode, done.stderr) == (2, b"Error: No space left on device.\n")


def test_time_left_follows_the_steps_own_pace(monkeypatch, capsys):
    now = [0.0]
    monkeypatch.setattr(console.time, "monotonic", lambda: now[0])
    with console.progress_bar() as progress:
        for now[0], step, done in [(0, "Reading", 0), (100, "Training", 0), (101, "Training", 1)]:
            progress(step, done, 100)
        now[0] = 120
        progress("Training", 10, 100)
    lines = capsys.readouterr().err.splitlines()
    assert lines == ["Reading 0/100", "Training 0/100", "Training 10/100, 3:00 left"]
