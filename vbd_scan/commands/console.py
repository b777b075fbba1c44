"""What every command shares: messages and progress on standard error, and the way to fail."""

import functools
import io
import os
import shlex
import subprocess
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer
from rich.console import Console

from vbd_scan.commands.exits import INTERRUPTED, PoisonFound, finish
from vbd_scan.errors import VbdError, install_advice
from vbd_scan.progress import Progress
from vbd_scan.text import printable
from vbd_scan.verdict import POISONED, TROUBLE

REDRAW_SECONDS = 0.1
LOG_SECONDS = 15.0  # between progress lines where standard error is a file

_EXTRA_OF = dict.fromkeys(("torch", "onnx", "scipy", "skimage"), "train")
_EXTRA_OF |= dict.fromkeys(("dask", "distributed"), "dask")


class _Console(Console):
    def on_broken_pipe(self) -> None:
        raise BrokenPipeError  # rich would exit with 1, which here means "poison found"


# Names come from strangers, so nothing in a string is taken as markup.
console = _Console(stderr=True, markup=False, emoji=False, highlight=False)
stdout = _Console(markup=False, emoji=False, highlight=False)


def say(message: object = "", style: str | None = None) -> None:
    """One line on standard error, never wrapped, with any control character spelt out."""
    console.print(printable(message), style=style, soft_wrap=True)


def show(message: object = "", style: str | None = None) -> None:
    """As `say`, on standard output: for a command's result."""
    stdout.print(printable(message), style=style, soft_wrap=True)


def warn(message: object) -> None:
    say(f"Warning: {message}", "yellow")


def shell(*words: str | Path) -> str:
    """A command line that can be pasted as it is, whatever its file names hold."""
    plain = [
        os.path.join(".", word) if isinstance(word, Path) and str(word)[0] == "-" else str(word)
        for word in words
    ]
    return subprocess.list2cmdline(plain) if os.name == "nt" else " ".join(map(_quoted, plain))


def _quoted(word: str) -> str:
    if printable(word) == word:
        return shlex.quote(word)
    # POSIX's $'...' spells the bytes that must not reach a terminal.
    spelt = (
        chr(byte) if 32 <= byte < 127 and byte not in b"'\\" else f"\\{byte:03o}"
        for byte in os.fsencode(word)
    )
    return f"$'{''.join(spelt)}'"


def clock(seconds: float) -> str:
    """`0:07`, `12:40`, `3:05:00`."""
    minutes, rest = divmod(round(seconds), 60)
    return (
        f"{minutes // 60}:{minutes % 60:02}:{rest:02}" if minutes > 59 else f"{minutes}:{rest:02}"
    )


# From a step, its units done and their total, to a line and the share of all work that is done.
Course = Callable[[str, int, int], tuple[str, float]]


class _Meter:
    """The current step, and the time left at the rate that it has kept so far."""

    def __init__(
        self, show: Callable[["_Meter"], None], every: float, announce: bool, course: Course | None
    ) -> None:
        self._show, self._every, self._announce, self._course = show, every, announce, course
        self.step, self.done, self.total = "", 0, 0
        self.overall: tuple[str, float] | None = None
        self._began = self._shown = time.monotonic()
        self._done_before = 0
        self._seen: set[str] = set()

    def __call__(self, step: str, done: int, total: int) -> None:
        now = time.monotonic()
        if step != self.step or done < self.done:
            self._began, self._done_before = now, done
        self.step, self.done, self.total = step, done, total
        self.overall = self._course(step, done, total) if self._course else None
        if now - self._shown >= self._every or (self._announce and step not in self._seen):
            self._seen.add(step)
            self._shown = now
            self._show(self)

    def standing(self) -> str:
        if not self.total:
            return f"{self.done:,}" if self.done else ""
        text = f"{self.done:,}/{self.total:,}"
        if self._done_before < self.done < self.total:
            pace = (time.monotonic() - self._began) / (self.done - self._done_before)
            text += f", {clock(pace * (self.total - self.done))} left"
        return text


@contextmanager
def progress_bar(announce: bool = True, course: Course | None = None) -> Iterator[Progress]:
    """A `Progress` that shows the step and its time left. It starts no thread, so forking is safe.

    On a terminal it is one line that is wiped at the end. In a log it is a line now and then,
    and with `announce` one at the start of each step. A `course` gives the line in its own words.
    """
    if not console.is_terminal or console.is_dumb_terminal:

        def log(at: _Meter) -> None:
            say(at.overall[0] if at.overall else f"{at.step} {at.standing()}".rstrip())

        yield _Meter(log, LOG_SECONDS, announce, course)
        return

    from rich.live import Live
    from rich.progress_bar import ProgressBar
    from rich.table import Table

    def draw(at: _Meter) -> None:
        line = Table.grid(padding=(0, 1))
        if at.overall:
            line.add_row(ProgressBar(1, at.overall[1], width=12), printable(at.overall[0]))
        else:
            bar = ProgressBar(at.total or None, at.done, width=24)
            line.add_row(printable(at.step), bar, at.standing())
        live.update(line, refresh=True)

    with Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False) as live:
        yield _Meter(draw, REDRAW_SECONDS, announce, course)


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    """`command`, with any failure turned into one line and exit code 2."""

    @functools.wraps(command)
    def run_guarded(*arguments: Any, **options: Any) -> None:
        if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
            sys.stdout.reconfigure(errors="backslashreplace")  # for locales that lack a letter
        try:
            try:
                command(*arguments, **options)
            finally:
                if sys.stdout and not sys.stdout.closed:
                    sys.stdout.flush()  # here a full disk can still change the exit code
        except typer.Exit as end:
            if end.exit_code == POISONED:
                raise PoisonFound from None
            raise
        except typer.BadParameter:
            raise
        except (Exception, KeyboardInterrupt) as error:
            _fail(error)

    return run_guarded


def option(
    help: str, panel: str | None = None, metavar: str | None = None, flag: str = "", **more: Any
) -> Any:
    """`typer.Option`, for commands that sort many flags into panels."""
    flags = filter(None, [flag])
    return typer.Option(*flags, help=help, rich_help_panel=panel, metavar=metavar, **more)


def application(**options: Any) -> typer.Typer:
    """A Typer application with the project's settings."""
    return typer.Typer(
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode="markdown",  # it reflows help, and leaves `[train]` alone
        context_settings={"help_option_names": ["-h", "--help"]},
        **options,
    )


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import PackageNotFoundError, version

        try:
            show(f"vbd {version('vbd')}")
        except PackageNotFoundError:
            show("vbd, run from its source folder")
        raise typer.Exit


def version_option(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """The callback that gives an application `--version`."""


def run(command: Callable[..., None]) -> None:
    """Run one command function as the whole program."""
    app = application()
    app.command(no_args_is_help=True)(guarded(command))
    finish(app)


def _fail(error: BaseException) -> NoReturn:
    with suppress(OSError):
        if os.environ.get("VBD_DEBUG"):
            traceback.print_exception(error)
        say(f"Error: {_explain(error)}", "red")
    raise typer.Exit(TROUBLE)


def _explain(error: BaseException) -> str:
    if isinstance(error, VbdError):
        return str(error)
    if isinstance(error, KeyboardInterrupt):
        return INTERRUPTED
    if isinstance(error, BrokenPipeError):
        return "The output was closed before the end."
    if isinstance(error, MemoryError):
        return "Out of memory. Close other programs, or use a larger machine."
    if isinstance(error, OSError):
        cause = error.strerror or str(error)
        return f"{error.filename}: {cause}." if error.filename else f"{cause}."
    if isinstance(error, ModuleNotFoundError):
        module = (error.name or "").partition(".")[0]
        if extra := _EXTRA_OF.get(module):
            return f"This command needs {module}. To get it, {install_advice(extra)}"
    return f"Unexpected {type(error).__name__}: {error}. Set VBD_DEBUG=1 to see where."
