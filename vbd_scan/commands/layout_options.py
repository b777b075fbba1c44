"""The flags that every command which reads a dataset shares."""

from typing import Annotated, Literal

import typer

_PANEL = "Dataset layout"

LayoutFlag = Annotated[
    Literal["auto", "folders"],
    typer.Option(
        "--layout",
        help="`folders` takes every top folder for a class and ignores manifests.",
        rich_help_panel=_PANEL,
    ),
]
PathColumn = Annotated[
    str | None,
    typer.Option(
        "--path-column",
        metavar="NAME",
        help="The manifest's column of image paths, if it is not a usual one.",
        rich_help_panel=_PANEL,
    ),
]
LabelColumn = Annotated[
    str | None,
    typer.Option(
        "--label-column",
        metavar="NAME",
        help="The manifest's column of labels, if it is not a usual one.",
        rich_help_panel=_PANEL,
    ),
]
