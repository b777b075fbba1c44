"""The flags that `vbd-train` and `vbd audit` share, and the `Settings` that they come to."""

import functools
import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from vbd_scan.commands.console import option
from vbd_scan.datasets.options import AUTO, LayoutOptions
from vbd_scan.errors import VbdError
from vbd_train.paper.settings import PaperSettings
from vbd_train.settings import DeviceName, Method, Settings

DatasetArgument = Annotated[
    Path,
    typer.Argument(
        metavar="DATASET",
        help="A folder, manifest, archive or store (Parquet, HDF5).",
    ),
]

_SEARCH, _PAPER = "The search", PaperSettings()
_ENSEMBLE = ",".join(f"{filters}x{blocks}" for filters, blocks in _PAPER.ensemble)


def _paper(help: str, metavar: str = "N") -> Any:
    return option(help, "Settings of --method paper", metavar)


def layout_words(options: LayoutOptions) -> list[str]:
    """The flags that make the next command read a dataset as this one did."""
    given = {name: value for name, value in vars(options).items() if value != getattr(AUTO, name)}
    return [word for name, value in given.items() for word in (_flag(name), value)]


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def with_search_options(command: Callable[..., None]) -> Callable[..., None]:
    """`command`, with these flags in place of its keyword `settings`."""
    flags = inspect.signature(_settings).parameters

    @functools.wraps(command)
    def run(**given: Any) -> None:
        chosen = {name: given.pop(name) for name in flags if name in given}
        command(settings=_settings(**chosen), **given)

    parameters = [
        each.replace(kind=each.KEYWORD_ONLY)
        for own in inspect.signature(command).parameters.values()
        for each in (flags.values() if own.name == "settings" else [own])
    ]
    parameters.sort(key=lambda each: hasattr(_PAPER, each.name))  # few need those, so they go last
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    return run


def _settings(
    method: Annotated[
        Method,
        option(
            "`auto` runs every search. `overlays` is the quick one, for fixed patterns alone. "
            "`paper` is the published baseline: slower, and it misses more.",
            _SEARCH,
        ),
    ] = "auto",
    encoder: Annotated[
        str | None,
        option("A pretrained model. Photographs get DINOv2-small.", None, "NAME|FOLDER|none"),
    ] = None,
    seed: Annotated[int, option("The same seed gives the same bundle.", _SEARCH, "N")] = 0,
    device: Annotated[
        DeviceName, option("`auto` takes CUDA where there is one.", _SEARCH)
    ] = "auto",
    scheduler: Annotated[
        str | None,
        option(
            "Read, encode and scan on a Dask cluster that shares the files.", _SEARCH, "ADDRESS"
        ),
    ] = None,
    ensemble: Annotated[
        str, _paper("Stage 1: the simple models, each as FILTERSxBLOCKS.", "LIST")
    ] = _ENSEMBLE,
    epochs: Annotated[
        int | None,
        _paper("Stage 1: passes over the set. By default 20, down to 5 for a large one."),
    ] = _PAPER.epochs,
    batch_size: Annotated[int, _paper("Images in a training step.")] = _PAPER.batch_size,
    learning_rate: Annotated[float, _paper("The rate of SGD.", "RATE")] = _PAPER.learning_rate,
    holdout: Annotated[
        float, _paper("Stage 1: the part of each class that is kept for stages 2–4.", "SHARE")
    ] = _PAPER.holdout,
    largest_side: Annotated[
        int, _paper("Stage 1: the models read a reduced copy of larger images.", "PIXELS")
    ] = _PAPER.largest_side,
    suspects: Annotated[int, _paper("Stage 1: suspects in each class.")] = _PAPER.suspects,
    significance: Annotated[
        float, _paper("Stage 2: a class is suspect under this p-value.", "P")
    ] = _PAPER.significance,
    min_attack_success: Annotated[
        float, _paper("Stage 4: a pattern must turn this many images to its class.", "SHARE")
    ] = _PAPER.min_attack_success,
    min_votes: Annotated[
        int, _paper("The vote: models that must find a pattern for a class.")
    ] = _PAPER.min_votes,
    weakness_weight: Annotated[
        float, _paper("The vote: how much a weak model counts, against attack success.", "SHARE")
    ] = _PAPER.weakness_weight,
    detector_epochs: Annotated[
        int, _paper("Stage 5: passes over a detector's images.")
    ] = _PAPER.detector_epochs,
    detector_images: Annotated[
        int, _paper("Stage 5: images of other classes that a detector learns from.")
    ] = _PAPER.detector_images,
    min_alpha: Annotated[
        float, _paper("Stage 5: the faintest blend that a detector learns.", "ALPHA")
    ] = _PAPER.min_alpha,
    min_detector_accuracy: Annotated[
        float, _paper("Stage 5: a less accurate detector is dropped.", "SHARE")
    ] = _PAPER.min_detector_accuracy,
) -> Settings:
    paper = PaperSettings(
        ensemble=_ensemble(ensemble),
        epochs=epochs,
        batch_size=batch_size,
        learning_rate=learning_rate,
        holdout=holdout,
        largest_side=largest_side,
        suspects=suspects,
        significance=significance,
        min_attack_success=min_attack_success,
        min_votes=min_votes,
        weakness_weight=weakness_weight,
        detector_epochs=detector_epochs,
        detector_images=detector_images,
        min_alpha=min_alpha,
        min_detector_accuracy=min_detector_accuracy,
    )
    changed = [name for name, value in vars(paper).items() if value != getattr(_PAPER, name)]
    if changed and method != "paper":
        flag = _flag(changed[0])
        raise VbdError(
            f"{flag} is a setting of the paper's method. Add --method paper, or drop it."
        )
    return Settings(method, seed, device, paper, encoder, scheduler)


def _ensemble(text: str) -> tuple[tuple[int, int], ...]:
    shapes = [re.fullmatch(r"\s*([0-9]{1,4})[xX×]([0-9]{1,2})\s*", x) for x in text.split(",")]
    if not all(shapes):
        raise VbdError(f"--ensemble is {text!r}. Give filters x blocks for each model: {_ENSEMBLE}")
    return tuple((int(shape[1]), int(shape[2])) for shape in shapes if shape)
