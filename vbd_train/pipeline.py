"""From a dataset to a bundle: the encoder, each search in turn, and the export."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from vbd_scan.bundle.manifest import Bundle, Coverage
from vbd_scan.engine.runtime import choose_device
from vbd_scan.progress import Progress, silent
from vbd_scan.workers.ordered import Workers
from vbd_train.by_class import adopted, classed
from vbd_train.content.flips import DoubtedLabels
from vbd_train.dataset import Dataset, Rows
from vbd_train.embeddings import Embeddings, embed
from vbd_train.encoder.cache import feature_cache
from vbd_train.encoder.choice import USUAL_SIDE, choose_encoder, load_encoder
from vbd_train.export.assemble import assemble
from vbd_train.findings import Outcome
from vbd_train.inputs import Inputs, inputs_for
from vbd_train.judge.ruling import Candidate, with_sound_detectors
from vbd_train.learning.allocator import keep_freed_memory
from vbd_train.learning.device import torch_device
from vbd_train.learning.threads import behind
from vbd_train.loading import Loaded, read_layout
from vbd_train.parts import Part, joined, parts_of
from vbd_train.searches import BY_CLASS, Search, searches_for
from vbd_train.settings import NO_ENCODER, Settings


@dataclass(frozen=True)
class Examined:
    bundle: Bundle
    labels: DoubtedLabels  # these name rows, so they stay out of the bundle
    notes: tuple[Rows, ...] = ()  # the members of each group that is worth a look


def train(dataset: Dataset, settings: Settings, progress: Progress = silent) -> Bundle:
    """Find the dataset's triggers, and give all that a scan for them needs."""
    return examine(dataset, settings, progress).bundle


def check_settings(settings: Settings) -> None:
    """Raise now, before any image is read, if the device or the encoder cannot be had."""
    torch_device(settings.device)
    feature_cache()
    if settings.encoder not in (None, NO_ENCODER):
        load_encoder(str(settings.encoder), USUAL_SIDE)


def examine_files(
    loaded: Loaded, settings: Settings, progress: Progress, workers: Workers
) -> tuple[Loaded, Examined]:
    """The first reading of the files that shows a trigger, or else the stored one.

    A trigger can lie in transparency or in a rotation tag, which only some loaders apply. A scan
    scores every reading, so the bundle of any one serves.
    """
    stored = examine(loaded.dataset, settings, progress)
    for background in () if stored.bundle.manifest.triggers else loaded.backgrounds:
        viewed = read_layout("The dataset", loaded.listing, progress, workers, background)
        if (examined := examine(viewed.dataset, settings, progress)).bundle.manifest.triggers:
            return viewed, examined
        del viewed  # before the next is read
    return loaded, stored


def examine(dataset: Dataset, settings: Settings, progress: Progress = silent) -> Examined:
    """The bundle, and the labels that the images' content speaks against."""
    embeddings, lacking = embedded(dataset, settings, progress)
    inputs = inputs_for(dataset, settings, torch_device(settings.device), progress, embeddings)
    searches, left_out = searches_for(inputs)
    outcome = searched(inputs, searches).plus(searches=[*left_out, *lacking])
    bundle = assemble(outcome, dataset, settings, progress, embeddings)
    return Examined(bundle, outcome.flips.images, tuple(g.members for g in outcome.groups))


def searched(inputs: Inputs, searches: list[Search]) -> Outcome:
    keep_freed_memory()
    found, names = _in_parts(inputs, searches, Outcome()), {n for s in searches for n in s.names}
    again = [search for search in BY_CLASS if names.issuperset(search.names)]
    if again and (dataset := classed(inputs.dataset)):
        own = _inputs_like(inputs, dataset, inputs.embeddings)
        result = _in_parts(own, again, Outcome(findings=found.findings))
        found = adopted(found, result, dataset.classes)
    return found.with_distinct_notes()


def _in_parts(inputs: Inputs, searches: list[Search], found: Outcome) -> Outcome:
    labels, divided = inputs.dataset.labels, [search for search in searches if search.in_parts]
    parts = parts_of(labels, np.random.default_rng(inputs.seed)) if divided else []
    found = _in_turn(
        inputs, [s for s in searches if s.in_sample or not (parts and s.in_parts)], found
    )

    def of_part(part: Part) -> Outcome:
        embeddings = inputs.embeddings and part.embeddings(inputs.embeddings)
        own = _inputs_like(inputs, part.dataset(inputs.dataset), embeddings, len(parts) + 1)
        return _in_turn(own, divided, part.known(found))

    return joined(found, labels, [(part, of_part(part)) for part in parts]) if parts else found


def _inputs_like(
    inputs: Inputs, dataset: Dataset, embeddings: Embeddings | None, tries: int = 1
) -> Inputs:
    """Each of so many `tries` is one more chance of a false alarm, so they divide the odds."""

    def model(candidate: Candidate) -> float:
        chance = inputs.judge.model(candidate)
        return chance / (chance + tries * (1 - chance))

    return inputs_for(dataset, inputs.settings, inputs.device, inputs.progress, embeddings, model)


def _in_turn(inputs: Inputs, searches: list[Search], outcome: Outcome) -> Outcome:
    """Each search runs while the next one prepares."""
    if not searches:
        return outcome
    prepared = searches[0].prepare(inputs)
    for search, following in pairwise(searches):
        run = partial(_run, search, inputs, outcome, prepared)
        outcome, prepared = behind(run, partial(_prepared, following, inputs), inputs.progress)
    return _run(searches[-1], inputs, outcome, prepared)


def _run(search: Search, inputs: Inputs, found: Outcome, prepared: Any) -> Outcome:
    outcome = search.run(inputs, found, prepared)
    return outcome if inputs.settings.method == "paper" else with_sound_detectors(outcome)


def _prepared(search: Search, inputs: Inputs, progress: Progress) -> Any:
    return search.prepare(replace(inputs, progress=progress))


def embedded(
    dataset: Dataset, settings: Settings, progress: Progress
) -> tuple[Embeddings | None, list[Coverage]]:
    """The encoder's features, or else what their absence costs, if it costs anything."""
    if settings.method != "auto":
        return None, []
    choice = choose_encoder(settings.encoder, dataset.view)
    if choice.encoder is None:
        return None, [Coverage("encoder", "skipped", choice.absence)] if choice.absence else []
    # A GPU that PyTorch can use may be one that onnxruntime cannot, so this never insists.
    device = choose_device("cpu" if settings.device == "cpu" else "auto")
    return embed(dataset, choice.encoder, device, feature_cache(), progress, settings.scheduler), []
