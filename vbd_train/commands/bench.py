"""`vbd bench`."""

import re
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any, get_args

import typer
from typer.core import TyperGroup

from vbd_scan.atomic import check_writable
from vbd_scan.commands.console import application, clock, guarded, progress_bar, say, show
from vbd_scan.errors import VbdError
from vbd_scan.text import counted
from vbd_train.lab.bench.cells import DATASET_NAME, select
from vbd_train.lab.bench.results import Result
from vbd_train.lab.bench.table import table
from vbd_train.settings import DeviceName, Method, Settings

METHODS = get_args(Method)
TRAINING_MODULES = ("torch", "onnx", "scipy", "skimage")


def bench(
    cells: Annotated[
        list[str] | None,
        typer.Argument(metavar="CELL", help="Cells, groups or wildcards. By default: panel."),
    ] = None,
    data: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=DIR",
            help="Where a cell's dataset is. The groups use cifar10, tiny, gtsrb, gtsrb-mixed, "
            "imagenette and mnist. NAME-test=DIR adds a clean test split. Can be repeated.",
        ),
    ] = None,
    method: Annotated[
        str, typer.Option(metavar="LIST", help="auto, overlays or paper, or several with commas.")
    ] = "auto",
    encoder: Annotated[
        str | None, typer.Option(metavar="NAME|FOLDER", help="As in vbd-train, for --method auto.")
    ] = None,
    seeds: Annotated[str, typer.Option(metavar="LIST", help="Such as 0, 0,3 or 0-4.")] = "0",
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="For results.jsonl and table.md.")
    ] = Path("vbd-bench"),
    cache: Annotated[
        Path | None, typer.Option(metavar="DIR", help="For decoded datasets. By default OUT/cache.")
    ] = None,
    pictures: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="The paper's picture triggers (big-kitty-32.png, big-kitty-32-mask.png and so "
            "on), in place of the drawn ones.",
        ),
    ] = None,
    keep_bundles: Annotated[
        bool, typer.Option("--keep-bundles", help="Keep each run's bundle in OUT/bundles.")
    ] = False,
    device: Annotated[
        DeviceName, typer.Option(help="auto takes CUDA where there is one.")
    ] = "auto",
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Spread runs over Dask workers that share the files."),
    ] = None,
    list_cells: Annotated[
        bool, typer.Option("--list", help="Name the cells, or all that are known, and stop.")
    ] = False,
) -> None:
    """Poison a dataset, train, scan, and set the F1 beside the published figures.

    A cell is `DATASET:MODE:TRIGGER:ALPHA`, with `:rate=R`, `:covers=S`, `:grey`, `:jpeg=Q` or
    `:retrain` if wanted; or `DATASET:clean`, with `:flip=S`, `:relabel=S` or `:camera=S` for a flaw
    that is no backdoor. For example:

    `vbd bench cifar10:all-to-one:white-grid:0.2 --data cifar10=cifar10/train`

    The groups are `grid` (the paper's 80 experiments), `panel` (12 of its hardest), `baseline`
    (3 easy ones), `beyond` (attacks that it does not try), `field` (14 attacks of the literature),
    `hard`, `sizes` (large and mixed), `clean`, `harmless` (flawed, with no backdoor) and `retrain`.
    `vbd bench GROUP --list` names their cells.

    Finished runs are not made again, and several processes with one `--out` share the work.

    See also `vbd bench speed`, `vbd bench scan` and `vbd bench chart`, each with `--help`.
    """
    if list_cells:
        for cell in select(cells or ["*"]):
            show(cell.name)
        return
    chosen, methods, numbers = select(cells or ["panel"]), _methods(method), _seeds(seeds)
    for each in methods:
        Settings(each, encoder=encoder)  # refuses an encoder that the method would not use
    for module in TRAINING_MODULES:  # only the runs' own processes import them
        if find_spec(module) is None:
            raise ModuleNotFoundError(name=module)
    from vbd_train.lab.bench.logbook import Logbook
    from vbd_train.lab.bench.runner import Places, jobs_for, run_here, run_on_cluster

    bundles = out / "bundles" if keep_bundles else None
    places = Places(_datasets(data or []), cache or out / "cache", pictures, bundles)
    logbook = Logbook(out)
    results = logbook.results_file
    check_writable(results)
    done = {result.run for result in logbook.results()}
    failures = 0
    with progress_bar(announce=False) as progress:
        wanted = jobs_for(chosen, methods, numbers, places, device, encoder, progress)
        jobs = [job for job in wanted if job.run not in done]
        say(f"{counted(len(jobs), 'run')} to make, {len(wanted) - len(jobs)} in {results} already")
        outcomes = (
            run_on_cluster(jobs, scheduler, progress)
            if scheduler and jobs
            else run_here(jobs, logbook, progress)
        )
        for count, (job, outcome) in enumerate(outcomes, 1):
            number = count if scheduler else jobs.index(job) + 1
            name = f"{number}/{len(jobs)} {job.run.cell}, {job.run.method}, seed {job.run.seed}"
            if isinstance(outcome, VbdError):
                failures += 1
                say(f"{name} failed: {outcome}", "red")
                continue
            logbook.add(outcome)
            say(f"{name}: {_gist(outcome)}")

    known = {result.run: result for result in logbook.results()}
    finished = [known[job.run] for job in wanted if job.run in known]
    for line in table(finished).splitlines():
        show(line)
    if elsewhere := len(wanted) - len(finished) - failures:
        say(f"Left to another process: {counted(elsewhere, 'run')}.")
    if failures:
        raise VbdError(f"{counted(failures, 'run')} failed. The same command tries only those.")
    say(f"Results are in {results}, and the table of them all in {logbook.table_file}.")


def _gist(result: Result) -> str:
    found = f"{result.flagged:,} flagged" if result.f1 is None else f"F1 {100 * result.f1:.1f}"
    return f"{found}, {counted(result.triggers, 'trigger')}, in {clock(result.train_seconds)}"


def _methods(text: str) -> list[Method]:
    methods: list[Any] = list(dict.fromkeys(text.split(",")))
    if not set(methods) <= set(METHODS):
        raise VbdError(f"There is no method {text!r}. Give auto, overlays, paper, or a list.")
    return methods


def _seeds(text: str) -> list[int]:
    seeds: list[int] = []
    for part in text.split(","):
        span = re.fullmatch(r"([0-9]{1,5})(?:-([0-9]{1,5}))?", part.strip())
        if not span or int(span[2] or span[1]) < int(span[1]):
            raise VbdError(f"--seeds is {text!r}. Give a list such as 0, 0,3 or 0-4.")
        seeds += range(int(span[1]), int(span[2] or span[1]) + 1)
    return list(dict.fromkeys(seeds))


def _datasets(pairs: list[str]) -> dict[str, Path]:
    datasets = {}
    for pair in pairs:
        name, _, location = pair.partition("=")
        if not location or not DATASET_NAME.fullmatch(name):
            raise VbdError(f"--data is {pair!r}. Give NAME=DIR, such as cifar10=cifar10/train.")
        datasets[name] = Path(location).expanduser()
    return datasets


class _CellsByDefault(TyperGroup):
    """Lets `vbd bench panel` stand beside `vbd bench scan`."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        return super().parse_args(
            ctx, args if args and args[0] in self.commands else ["run", *args]
        )


app = application(cls=_CellsByDefault, help="Measure detection and speed, and draw the results.")
app.command("run")(guarded(bench))
