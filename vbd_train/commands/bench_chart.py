"""`vbd bench chart`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from vbd_scan.atomic import replacing
from vbd_scan.commands.console import say
from vbd_scan.errors import VbdError


def bench_chart(
    group: Annotated[
        Literal["grid", "field"],
        typer.Argument(help="The paper's 80 cells, or the attacks of the literature."),
    ],
    source: Annotated[
        Path,
        typer.Argument(
            metavar="RESULTS",
            help="A benchmark's `--out` folder. Or a CSV file: a cell's or attack's name, then "
            "one or more columns of F1 from 0 to 100.",
        ),
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.svg", help="By default `grid.svg` or `field.svg`.")
    ] = None,
) -> None:
    """Draw measured F1 beside the published figures."""
    from vbd_train.lab.bench.charts import field_chart, grid_chart
    from vbd_train.lab.bench.series import read_series

    out = out or Path(f"{group}.svg")
    if out.suffix.lower() != ".svg":
        raise VbdError(f"--out is {out}, but the picture is SVG. Give a name that ends in .svg.")
    picture = (grid_chart if group == "grid" else field_chart)(read_series(source))
    with replacing(out) as file:
        file.write(picture.encode())
    say(f"Wrote {out}.")
