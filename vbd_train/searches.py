"""The table of searches. Each adds to what those before it have found."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from vbd_scan.bundle.manifest import OVERLAYS, Coverage
from vbd_train.findings import Outcome
from vbd_train.inputs import Inputs
from vbd_train.marks import algorithm as marks
from vbd_train.marks.present import coverage
from vbd_train.overlays import algorithm as overlays
from vbd_train.overlays.coverage import of_overlays
from vbd_train.paper import algorithm as paper
from vbd_train.patterns import algorithm as patterns
from vbd_train.regions import algorithm as regions
from vbd_train.settings import Method


@dataclass(frozen=True)
class Search:
    """`prepare` needs no finding, so it can run beside the search before. `run` gets its result."""

    names: tuple[str, ...]  # in a bundle's `searches`
    methods: tuple[Method, ...]
    run: Callable[[Inputs, Outcome, Any], Outcome]
    prepare: Callable[[Inputs], Any] = lambda inputs: None
    needs_photographs: bool = False
    in_parts: bool = False  # it needs a classifier of all its images, so a large set is divided
    in_sample: bool = False  # but first it runs on an even sample, whose classifier is better


def _overlays(inputs: Inputs, found: Outcome, _: None) -> Outcome:
    dataset, settings = inputs.dataset, inputs.settings
    if settings.method == "paper":
        own = paper.run(dataset, settings.paper, inputs.seed, inputs.device, inputs.progress)
    else:
        own = overlays.run(inputs, found.carriers)
    searches = (*found.searches, of_overlays(dataset, own))
    return replace(own, searches=searches).plus(found.findings, found.groups)


SEARCHES = (
    # A blend takes the search for overlays a minute to fit at full size, and this one a second.
    Search((patterns.NAME,), ("auto",), patterns.run, needs_photographs=True),
    Search((OVERLAYS,), ("auto", "overlays", "paper"), _overlays),
    Search(
        regions.NAMES,
        ("auto",),
        regions.run,
        regions.nominate,
        needs_photographs=True,
        in_parts=True,
    ),
    Search(coverage.NAMES, ("auto",), marks.run, marks.read_ahead, in_parts=True, in_sample=True),
)

# These two need a class for each image, so a set with boxes or several labels gets them again.
BY_CLASS = (
    Search(
        (regions.OBJECTS,),
        ("auto",),
        regions.mislabelled_objects,
        regions.like_patches,
        in_parts=True,
    ),
    SEARCHES[-1],
)


def searches_for(inputs: Inputs) -> tuple[list[Search], list[Coverage]]:
    """The searches to run, and a line for each that suits the set but not the method."""
    method = inputs.settings.method
    suited = [s for s in SEARCHES if inputs.dataset.has_photographs or not s.needs_photographs]
    left_out = [name for s in suited if method not in s.methods for name in s.names]
    reason = f"--method {method} leaves this search out."
    lines = [Coverage(name, "skipped", reason) for name in left_out]
    return [search for search in suited if method in search.methods], lines
