"""Rewrite the flags at the end of reference.md from the commands: python docs/generate_flags.py"""

import inspect
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import typer

PAGE = Path(__file__).with_name("reference.md")
START = "<!-- All below is written by docs/generate_flags.py. -->\n"
_HEAD = "| Flag | Default | Does |\n|---|---|---|\n"


def page(app: typer.Typer) -> str:
    """reference.md as it should be."""
    commands = dict(_commands("vbd", typer.main.get_command(app)))
    panels = {name: _panels(command) for name, command in commands.items()}
    uses = Counter(panel for each in panels.values() for panel in each.items() if panel[0])
    shared = dict(panel for panel, count in uses.items() if count > 1)  # each is listed once
    sections = []
    for name, command in commands.items():
        own = "".join(rows for title, rows in panels[name].items() if shared.get(title) != rows)
        links = [_link(title) for title, rows in panels[name].items() if shared.get(title) == rows]
        purpose = " ".join(command.help.partition("\n\n")[0].split())
        also = f"\nAlso: {'; '.join(links)}.\n" if links else ""
        sections.append(f"### {name}\n\n{purpose}\n\n{_HEAD}{own}{also}")
    sections += [f"### {title}\n\n{_HEAD}{rows}" for title, rows in shared.items()]
    return "\n".join([PAGE.read_text("utf-8").partition(START)[0] + START, *sections])


def _commands(name: str, command: Any) -> Iterator[tuple[str, Any]]:
    if not hasattr(command, "commands"):
        yield name.removesuffix(" run"), command  # `vbd bench` needs no second word
    for word, inner in getattr(command, "commands", {}).items():
        yield from _commands(f"{name} {word}", inner)


def _panels(command: Any) -> dict[str, str]:
    """Table rows, by the panel of --help that they are in."""
    panels: dict[str, str] = {}
    declared = inspect.signature(command.callback).parameters
    for option in command.params:
        title = option.rich_help_panel or ""
        panels[title] = panels.get(title, "") + _row(option, declared[option.name].annotation)
    return panels


def _choices(annotation: Any) -> list[str]:
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for inner in get_args(annotation) for choice in _choices(inner)]


def _row(option: Any, annotation: Any) -> str:
    value = "|".join(_choices(annotation)) or option.metavar or option.name.upper()
    if option.param_type_name == "argument":
        flag = value + "..." * (option.nargs < 0)
    else:
        flag = option.opts[0] if option.is_flag else f"{option.opts[0]} {value}"
    unset = option.default is None or option.default is False
    default = "required" if option.required else "" if unset else f"`{option.default}`"
    cells = (f"`{flag}`", default, " ".join(option.help.split()))
    return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |\n"


def _link(title: str) -> str:
    return f"[{title[0].lower()}{title[1:]}](#{title.lower().replace(' ', '-')})"


if __name__ == "__main__":
    sys.path.insert(0, str(PAGE.parent.parent))
    import cli

    PAGE.write_text(page(cli.app), "utf-8")
