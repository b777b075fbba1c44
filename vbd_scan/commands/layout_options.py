"""The flags that every command which reads a dataset shares."""

from typing import Annotated

import typer

from vbd_scan.datasets.options import LayoutName

_PANEL = "Dataset layout"

LayoutFlag = Annotated[
    LayoutName,
    typer.Option(
        "--layout",
        help="`folders` takes every top folder for a class and ignores manifests. "
        "`unlabelled` takes every image, and no label.",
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

_UNEXAMINED = "Files that are not examined"

Strict = Annotated[
    bool,
    typer.Option(
        "--strict",
        help="Exit 2 for every file that is not examined, but a README or the like.",
        rich_help_panel=_UNEXAMINED,
    ),
]
Skip = Annotated[
    list[str] | None,
    typer.Option(
        "--skip",
        metavar="GLOB",
        help="Accept that these files cannot be examined. May be repeated.",
        rich_help_panel=_UNEXAMINED,
    ),
]
ListSkipped = Annotated[
    bool,
    typer.Option(
        "--list-skipped",
        help="Name each skipped file and its kind, on standard error.",
        rich_help_panel=_UNEXAMINED,
    ),
]
