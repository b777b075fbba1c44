"""Which images of a dataset are for training, and the class of each.

Labels are looked for in the order in which a scan takes them: those that a store or a shard
states, a manifest, class folders, any other table, and a file beside each image.
"""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace

from vbd_scan.datasets.layouts import by_manifest, strays
from vbd_scan.datasets.layouts.annotate import annotated
from vbd_scan.datasets.layouts.folder_names import is_hidden, may_be_stray, names_no_class
from vbd_scan.datasets.layouts.labeller import Labeller
from vbd_scan.datasets.layouts.levels import Level, a_few
from vbd_scan.datasets.layouts.manifests import locate, place_of
from vbd_scan.datasets.layouts.sidecars import small_file
from vbd_scan.datasets.layouts.splits import is_held_out, training_rows, training_split
from vbd_scan.datasets.layouts.stream import split_member
from vbd_scan.datasets.layouts.survey import NO_LABELS, Found, Layout, Survey
from vbd_scan.datasets.layouts.tables import named_like_table
from vbd_scan.datasets.options import AUTO, LayoutOptions
from vbd_scan.datasets.samples import Samples, samples_of
from vbd_scan.datasets.sources.classes import class_of
from vbd_scan.datasets.sources.entries import INSIDE, Source, Unreadable, with_labels
from vbd_scan.datasets.sources.readers.folders import is_hub_cache
from vbd_scan.datasets.sources.walker import Location, Walker
from vbd_scan.errors import VbdError
from vbd_scan.progress import Progress, silent
from vbd_scan.text import counted

_UNLABELLED, _CLASS_FOLDERS = "images with no labels", "class folders"


def recognise(
    location: Location,
    options: LayoutOptions = AUTO,
    progress: Progress = silent,
    exclude: Iterable[Location] = (),
    every_split: bool = False,
) -> Layout:
    """List a dataset and work out its layout. Raises `VbdError` where that is not clear.

    The training split gives the classes. With `every_split`, the other images follow its own.
    """
    path, member = split_member(os.fspath(location))
    if not os.path.exists(path):
        raise VbdError(f"{path} does not exist. Give a dataset's folder, manifest or archive.")
    survey = Survey(options, every_split)
    if os.path.isfile(path) and named_like_table(path):
        return _of_table(survey, Source(path, os.path.basename(path), path))
    top = level = survey.listed(path, exclude, progress)
    if named_like_table(member):
        if not (table := survey.side_files.get(place_of(level.path + member))):
            raise VbdError(f"{path} has no member {member}.")
        return _of_table(survey, table)
    if member:
        inside = f"{level.path}{member}/", f"{level.path}{member}{INSIDE}"
        images = [source for source in level.images if source.path.startswith(inside)]
        level = Level(inside[any(s.path.startswith(inside[1]) for s in images[:1])], images)
    samples = _samples(survey, level.images, by_manifest.named_together(survey, level))
    level = Level(level.path, [s for s in level.images if s.path not in survey.masks])
    if options.layout == "unlabelled":
        found = Found(_UNLABELLED, NO_LABELS, level.images, level)
    elif options.layout == "folders":
        found = _from_folders(survey, *_unwrapped(level))
    else:
        found = _by_structure(survey, training_rows(survey, level))
        found = _by_other_means(survey, top, found)
    if not found.sources:
        raise _nothing_in(survey, level)
    layout = _finished(survey, found)
    layout = _with_the_rest(survey, layout, path, level) if every_split else layout
    return annotated(survey, layout, samples, [*level.images, *found.sources])


def _samples(
    survey: Survey, images: list[Source], listed: Iterable[tuple[Source, Source]]
) -> Samples:
    """What only describes or repeats an image is not searched: its masks, and its `.npy` cache."""
    samples = samples_of(images, survey.others, listed, survey.options.layout == "folders")
    survey.masks = frozenset(path for path in samples.parts if not samples.is_photograph(path))
    if survey.masks:
        survey.note(
            f"Not searched as photographs: {counted(len(survey.masks), 'file')} of masks or caches."
        )
    return samples


def _with_the_rest(survey: Survey, layout: Layout, path: str, level: Level) -> Layout:
    """With the images of other splits, each labelled as a scan would label it."""
    known = (*layout.sources, *(source for stray in survey.strays for source in stray.images))
    paths = {source.path for source in known}
    rest = [source for source in level.images if source.path not in paths]
    if rest:  # a manifest spells paths in its own way
        places = set(map(place_of, paths))
        rest = [source for source in rest if place_of(source.path) not in places]
    if not rest:
        return layout
    labeller = Labeller(Walker(), layout.classes, survey.options, lambda note: None)
    rest = labeller.of_listed(rest, path if os.path.isdir(path) else None)
    note = f"Also searched: {counted(len(rest), 'image')} outside the training split."
    return replace(layout, sources=(*layout.sources, *rest), notes=(*layout.notes, note))


def _of_table(survey: Survey, table: Source) -> Layout:
    for entry in Walker().walk(table.path) if table.file else ():
        if isinstance(entry, Unreadable):  # it holds pixels, or only stands for a file
            raise VbdError(f"{entry.path}: {entry.reason}.")
    manifest = locate(survey.table(table), survey.exists, survey.members)
    found = by_manifest.from_manifest(survey, manifest)
    pairs = list(by_manifest.further_images(survey, manifest))
    survey.tables, survey.others = {"": {os.path.basename(table.path): table}}, []
    survey.images = [*found.sources, *{other.path: other for other, _ in pairs}.values()]
    samples = _samples(survey, survey.images, pairs) if pairs else Samples()
    return annotated(survey, _finished(survey, found), samples, found.sources)


def _by_structure(survey: Survey, level: Level) -> Found:
    """Go down through wrapper folders and into the training split, until labels show."""
    while True:
        level = _snapshot(survey, level)
        folders = _without_stray_archives(level)
        aside = strays.strays_among(folders)
        folders = {name: folder for name, folder in folders.items() if name not in aside}
        unused = level.folders.keys() - folders.keys()
        survey.strays += [level.folders[n] for n in unused if not _is_split(n, level.folders[n])]
        parts = strays.are_parts(survey, level, folders)
        if manifest := by_manifest.manifest_at(survey, level, {} if parts else folders):
            return by_manifest.from_manifest(survey, manifest, level)
        if train := training_split(survey, level, _without_stray_archives(level)):
            level = train
            continue
        if aside:
            unread = [
                n for n in aside if not (survey.every_split and _is_split(n, level.folders[n]))
            ]
            if where := a_few(level.folders[name].shown for name in unread):
                survey.note(f"Not used, as no part of the dataset: {where}. {strays.AS_CLASSES}")
            gone = tuple(level.folders[name].path[:-1] + end for name in aside for end in "/\\")
            level = Level(level.path, [s for s in level.images if not s.path.startswith(gone)])
        if stated := _stated(survey, level, folders):
            return stated
        if parts:
            return _joined(survey, level, folders)
        if strays.are_samples(folders):
            survey.note(f"Each image has a folder of its own. {strays.AS_CLASSES}")
            return Found(_UNLABELLED, NO_LABELS, level.images, level)
        if not _is_wrapper(level, folders):
            strays.check_are_classes(level, folders)
            return _from_folders(survey, level, folders)
        ((name, only),) = folders.items()
        stands_alone = not (only.folders or survey.tables_at(only) or only.states_labels)
        if stands_alone and not (names_no_class(name) or survey.masks) and INSIDE not in only.path:
            return _from_folders(survey, level, folders)  # a set with one class
        survey.left_aside(len(level.images) - len(only.images), f"are not in {only.shown}")
        level = only


def _is_split(name: str, folder: Level) -> bool:
    return is_held_out(name) or (not folder.images[0].containers and not may_be_stray(name))


def _snapshot(survey: Survey, level: Level) -> Level:
    """The revision that Hugging Face's cache would load, if this is one of its folders."""
    revisions = level.folders["snapshots"].folders if "snapshots" in level.folders else {}
    if not revisions or not is_hub_cache(level.path):
        return level
    main = (small_file(os.path.join(level.path, "refs", "main")) or b"").decode(errors="replace")
    if main.strip() in revisions or len(revisions) == 1:
        chosen = revisions.get(main.strip()) or next(iter(revisions.values()))
        survey.strays += [revision for revision in revisions.values() if revision is not chosen]
        return chosen
    choices = a_few(revision.shown for revision in revisions.values())
    raise VbdError(f"{level.shown} holds several revisions: {choices}. Pass the one to use.")


def _unwrapped(level: Level) -> tuple[Level, dict[str, Level]]:
    folders = _without_stray_archives(level)
    while _is_wrapper(level, folders) and (only := next(iter(folders.values()))).folders:
        level, folders = only, _without_stray_archives(only)
    return level, folders


def _is_wrapper(level: Level, folders: Mapping[str, Level]) -> bool:
    return len(folders) == 1 and 2 * len(next(iter(folders.values())).images) > len(level.images)


def _without_stray_archives(level: Level) -> dict[str, Level]:
    """Beside real folders of images, an archive is a download or a bundle, not a class."""
    plain = {name: f for name, f in level.folders.items() if not name.endswith("!")}
    packed = {name: f for name, f in level.folders.items() if name not in plain}
    stating = {name: f for name, f in packed.items() if f.states_labels}
    few = _count(plain) < strays.SMALL_SHARE * _count(stating or packed)
    if few and (stating or all(map(may_be_stray, plain))) and plain:
        return (stating or packed) | plain  # the folders are the strays
    loose = [source for source in level.images if not source.containers]
    if not plain and len(loose) >= _count(packed):  # or one-image arrays, each a file of its own
        return stating
    return plain or stating or packed


def _count(folders: Mapping[str, Level]) -> int:
    return sum(len(folder.images) for folder in folders.values())


def _stated(survey: Survey, level: Level, folders: Mapping[str, Level]) -> Found | None:
    """The images, if most lie in stores or shards that give their labels."""
    stating = [folder for folder in folders.values() if folder.states_labels]
    chosen = level.only(stating) if folders else level
    if not chosen.states_labels or 2 * len(chosen.images) <= _count(folders):
        return None
    if len(folders) == 1 and stating[0].folders:
        return None  # there may be splits further down
    first = next(source for source in chosen.images if source.label or source.also)
    in_one_store = first.store and level.path.startswith(first.path.rpartition(INSIDE)[0] + INSIDE)
    if in_one_store and 1 < len(stating) < len(chosen.images):  # not a group for each image
        choices = " or ".join(folder.shown for folder in stating)
        raise VbdError(f"{level.shown} holds several arrays of images. Pass {choices}.")
    images = [s for s in chosen.images if bool(s.containers) or not first.containers]
    survey.left_aside(len(level.images) - len(images), "have no label")
    labels = f"those in the {first.store} store" if first.store else "each sample's own file"
    return Found(first.store or "WebDataset shards", labels, images, level)


def _joined(survey: Survey, level: Level, parts: Mapping[str, Level]) -> Found:
    found = [_by_structure(survey, part) for part in parts.values()]
    first = next((one for one in found if one.labels != NO_LABELS), found[0])
    survey.note(
        f"{a_few(p.shown for p in parts.values())} are parts of one set. {strays.AS_CLASSES}"
    )
    sources = [source for one in found for source in one.sources]
    return Found(first.name, first.labels, sources, level)


def _from_folders(survey: Survey, level: Level, folders: Mapping[str, Level]) -> Found:
    if not folders or (len(folders) == 1 and not _is_wrapper(level, folders)):
        return Found(_UNLABELLED, NO_LABELS, level.images, level)
    sources = [with_labels(s, [class_of(n)]) for n, f in folders.items() for s in f.images]
    survey.left_aside(len(level.images) - len(sources), "are in no class folder")
    return Found(_CLASS_FOLDERS, "the folders' names", sources, level, _empty_folders(level.path))


def _by_other_means(survey: Survey, top: Level, found: Found) -> Found:
    """Where the structure gave no two classes: any table, or a file for each image."""
    if not found.level:
        return found
    if survey.table_error and survey.options.names_columns:
        raise survey.table_error
    if len({source.label for source in found.sources}) > 1:
        if found.name == _CLASS_FOLDERS:
            by_manifest.note_unused(survey, top, found)
        return found
    if manifest := by_manifest.manifest_for(survey, top, found):
        return by_manifest.from_manifest(survey, manifest, found.level)
    sidecars = survey.sidecars
    sources = [s if s.is_row else with_labels(s, sidecars.of(s.path)) for s in found.sources]
    if sidecars.used:
        return Found(sidecars.used, f"the {sidecars.used}", sources, found.level)
    if survey.table_error:
        raise VbdError(f"{survey.table_error} Or pass --layout unlabelled to use no labels.")
    return found


def _finished(survey: Survey, found: Found) -> Layout:
    """Labels are kept only if they are what most images have."""
    sources = found.sources
    single = sum(source.label is not None for source in sources)
    several = sum(source.label is None and bool(source.also) for source in sources)
    classes = {source.label for source in sources if source.label}
    lone = len(classes) == 1 and found.name != _CLASS_FOLDERS
    if survey.options.layout == "unlabelled" or single <= several or lone:
        if survey.options.layout != "unlabelled" and single + several:
            why = "Most images have several labels" if single <= several else "There is one class"
            survey.note(f"{why}, so no image is searched under a class of its own.")
        sources = [with_labels(source, ()) for source in sources]
        return survey.layout(found._replace(labels=NO_LABELS, sources=sources, empty=()))
    if single < len(sources):
        count = counted(len(sources) - single, "image")
        survey.note(f"Searched under no one class: {count} with none, or with several.")
    return survey.layout(found)


def _nothing_in(survey: Survey, level: Level) -> VbdError:
    if survey.unreadable:
        return VbdError(f"{survey.unreadable[0].path}: {survey.unreadable[0].reason}.")
    return VbdError(f"{level.shown} holds no images. Give a dataset's folder, manifest or archive.")


def _empty_folders(path: str) -> tuple[str, ...]:
    """Class folders on disk with nothing in them. A folder of other files is no class."""
    try:
        with os.scandir(path) as listing:
            folders = [item for item in listing if item.is_dir() and not is_hidden(item.name)]
        return tuple(f.name for f in folders if all(n.startswith(".") for n in os.listdir(f.path)))
    except OSError:
        return ()
