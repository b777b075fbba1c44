"""Which images of a dataset are for training, and the class of each."""

import os
from collections.abc import Sequence
from dataclasses import replace

from vbd_scan.datasets.layouts.by_manifest import from_manifest, manifest_at
from vbd_scan.datasets.layouts.levels import Level, a_few, is_hidden
from vbd_scan.datasets.layouts.manifests import locate
from vbd_scan.datasets.layouts.splits import training_split
from vbd_scan.datasets.layouts.stream import split_member
from vbd_scan.datasets.layouts.survey import Layout, Survey, class_order
from vbd_scan.datasets.layouts.tables import named_like_table, read_table
from vbd_scan.datasets.options import AUTO, LayoutOptions
from vbd_scan.datasets.sources.classes import class_of
from vbd_scan.datasets.sources.entries import Source
from vbd_scan.datasets.sources.walker import Location
from vbd_scan.errors import VbdError
from vbd_scan.progress import Progress, silent


def recognise(
    location: Location,
    options: LayoutOptions = AUTO,
    progress: Progress = silent,
    exclude: Sequence[Location] = (),
) -> Layout:
    """List a dataset and work out its layout. Raises `VbdError` where that is not clear."""
    path, member = split_member(os.fspath(location))
    if not os.path.exists(path):
        raise VbdError(f"{path} does not exist. Give a dataset's folder, manifest or archive.")
    survey = Survey(options, exclude)
    if os.path.isfile(path) and named_like_table(path):
        table = read_table(Source(path, os.path.basename(path), path), options)
        return from_manifest(survey, locate(table, os.path.isfile))
    level = survey.listed(path, progress)
    if named_like_table(member):
        for source in survey.tables:
            if source.path == level.path + member:
                return from_manifest(survey, locate(read_table(source, options), survey.exists))
        raise VbdError(f"{path} has no member {member}.")
    if member:
        prefix = f"{level.path}{member}/"
        level = Level(prefix, [s for s in level.images if s.path.startswith(prefix)])
    return _from_level(survey, level)


def _from_level(survey: Survey, level: Level) -> Layout:
    """Go down through wrapper folders and into the training split, until labels show."""
    auto = survey.options.layout == "auto"
    while True:
        folders = _without_stray_archives(level)
        if auto and (manifest := manifest_at(survey, level, folders)):
            return from_manifest(survey, manifest, level)
        inside = sum(len(folder.images) for folder in folders.values())
        if auto and (train := training_split(survey, level, folders)):
            level = train
        elif auto and (stated := _stated(survey, level, folders)):
            return stated
        elif len(folders) == 1 and 2 * inside > len(level.images):
            (only,) = folders.values()
            if not only.folders() and not survey.tables_at(only) and not only.images[0].label:
                return _from_folders(survey, level, folders)
            level = only
        else:
            return _from_folders(survey, level, folders)


def _without_stray_archives(level: Level) -> dict[str, Level]:
    """Beside real folders of images, an archive is a download or a bundle, not a class."""
    folders = level.folders()
    plain = {name: folder for name, folder in folders.items() if not name.endswith("!")}
    if plain:
        return plain
    labelled = {name: folder for name, folder in folders.items() if folder.images[0].label}
    return labelled or folders


def _stated(survey: Survey, level: Level, folders: dict[str, Level]) -> Layout | None:
    """The layout, if the images bring their own labels from arrays or `.cls` files."""
    images = [s for folder in folders.values() for s in folder.images] or level.images
    labelled = [source for source in images if source.label]
    from_arrays = any(source.store for source in images[:1])
    if 2 * len(labelled) <= len(images):
        if from_arrays and len(folders) == 1 and level.shown.lower().endswith(".npz"):
            raise VbdError(f"{level.shown} has no labels. Save one for each image, as 'labels'.")
        return None
    if len(folders) == 1 and next(iter(folders.values())).folders():
        return None  # there may be splits further down
    if from_arrays and len(folders) > 1 and level.shown.lower().endswith(".npz"):
        choices = " or ".join(folder.shown for folder in folders.values())
        raise VbdError(f"{level.shown} holds several arrays of images. Pass {choices}.")
    survey.left_aside(len(level.images) - len(labelled), "have no label")
    return survey.layout(labelled[0].store or "WebDataset shards", labelled, level)


def _from_folders(survey: Survey, level: Level, folders: dict[str, Level]) -> Layout:
    if not level.images and survey.unreadable and not survey.table_error:
        raise VbdError(f"{survey.unreadable[0].path}: {survey.unreadable[0].reason}.")
    if survey.table_error and (len(folders) < 2 or survey.options.names_columns):
        raise survey.table_error
    if not level.images:
        advice = "Give a folder with a folder for each class."
        raise VbdError(f"{level.shown} holds no images. {advice}")
    if len(folders) < 2 and survey.tables:
        raise VbdError(
            f"{level.shown} has no class folders, or only one. If a manifest gives its "
            f"labels, pass that file: {a_few(table.path for table in survey.tables)}."
        )
    if not folders:
        raise VbdError(
            f"{level.shown} holds images of one class only, or with no labels. Put each class "
            "in a folder of its own, or add a manifest with path and label columns."
        )
    sources = [s._replace(label=class_of(n)) for n, f in folders.items() for s in f.images]
    survey.left_aside(len(level.images) - len(sources), "are in no class folder")
    layout = survey.layout("class folders", sources, level)
    return replace(layout, classes=class_order([*layout.classes, *_empty_folders(level.path)]))


def _empty_folders(path: str) -> list[str]:
    """Class folders on disk with nothing in them. A folder of other files is no class."""
    try:
        with os.scandir(path) as listing:
            folders = [item for item in listing if item.is_dir() and not is_hidden(item.name)]
        return [f.name for f in folders if all(n.startswith(".") for n in os.listdir(f.path))]
    except OSError:
        return []
