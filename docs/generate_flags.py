"""Rewrite the flags at the end of reference.md from the commands: python docs/generate_flags.py"""

import inspect
import sys
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import typer

PAGE = Path(__file__).with_name("reference.md")
START = "<!-- All below is written by docs/generate_flags.py. -->\n"
EXPLAINED = ("vbd scan", "vbd audit", "vbd train", "vbd sanitize")  # the first to have a flag says
PAPER = "Settings of --method paper"
_GLUE = "\0"  # keeps a flag and its value on one line
_HEAD = "| Flag | Default | Does |\n|---|---|---|\n"


def page(app: typer.Typer) -> str:
    """reference.md as it should be: each command's synopsis, then the main commands' flags."""
    commands = dict(_commands("vbd", typer.main.get_command(app)))
    synopses = (
        textwrap.fill(
            _synopsis(name, command),
            100,
            subsequent_indent="    ",
            break_on_hyphens=False,
            break_long_words=False,
        )
        for name, command in commands.items()
    )
    rows: dict[tuple[str, str], str] = {}
    for name in EXPLAINED:
        for flag, option in _flags(commands[name]):
            if flag.startswith("--") and option.rich_help_panel != PAPER:
                unset = option.default is None or option.default is False
                default = "" if unset else f"`{option.default}`"
                cells = (f"`{flag}`", default, " ".join(option.help.split()))
                row = "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |\n"
                rows.setdefault((option.opts[0], default), row)
    usage = "\n".join(synopses).replace(_GLUE, " ")
    head = PAGE.read_text("utf-8").partition(START)[0] + START
    return f"{head}\n```text\n{usage}\n```\n\n{_HEAD}{''.join(rows.values())}"


def _commands(name: str, command: Any) -> Iterator[tuple[str, Any]]:
    if not hasattr(command, "commands"):
        yield name.removesuffix(" run"), command  # `vbd bench` needs no second word
    for word, inner in getattr(command, "commands", {}).items():
        yield from _commands(f"{name} {word}", inner)


def _synopsis(name: str, command: Any) -> str:
    words = dict.fromkeys(
        "[PAPER SETTINGS]"
        if option.rich_help_panel == PAPER and name != "vbd train"
        else flag
        if option.required
        else f"[{flag}]"
        for flag, option in _flags(command)
    )
    return " ".join([name, *(word.replace(" ", _GLUE) for word in words)])


def _flags(command: Any) -> Iterator[tuple[str, Any]]:
    declared = inspect.signature(command.callback).parameters
    for option in command.params:
        value = "|".join(_choices(declared[option.name].annotation))
        value = value or option.metavar or option.name.upper()
        if option.param_type_name == "argument":
            yield value + "..." * (option.nargs < 0), option
        else:
            yield option.opts[0] if option.is_flag else f"{option.opts[0]} {value}", option


def _choices(annotation: Any) -> list[str]:
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for inner in get_args(annotation) for choice in _choices(inner)]


if __name__ == "__main__":
    sys.path.insert(0, str(PAGE.parent.parent))
    import cli

    PAGE.write_text(page(cli.app), "utf-8")
