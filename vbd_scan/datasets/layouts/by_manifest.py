"""Which table gives a dataset's labels, and the training images that it names."""

import posixpath
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress

from vbd_scan.datasets.column_names import from_code_page
from vbd_scan.datasets.layouts.folder_names import TABLE_FOLDERS, names_no_class
from vbd_scan.datasets.layouts.levels import Level, a_few
from vbd_scan.datasets.layouts.manifests import Manifest, locate, place_of
from vbd_scan.datasets.layouts.survey import NO_LABELS, Found, Survey
from vbd_scan.datasets.layouts.tables import (
    USUAL_STEMS,
    NoManifest,
    Row,
    TableError,
    class_key,
    is_loose,
    is_usual,
    mentions_images,
    named_like_listing,
)
from vbd_scan.datasets.layouts.tables.table import stem_of
from vbd_scan.datasets.sources.classes import class_of
from vbd_scan.datasets.sources.entries import INSIDE, Source, Unreadable, safe_relative, with_labels
from vbd_scan.datasets.sources.split_names import HELD_OUT, TRAIN, name_words
from vbd_scan.errors import VbdError
from vbd_scan.imaging.headers import named_like_image

_Labels = dict[str, set[str]]  # by place
_Candidate = tuple[Manifest, _Labels]


def manifest_at(survey: Survey, level: Level, folders: Mapping[str, Level]) -> Manifest | None:
    """The table at this level that has a column of labels, and outranks any class folders."""
    tables = [
        t for t in survey.tables_at(level) if survey.options.names_columns or not is_loose(t.path)
    ]
    if not tables:
        return None
    training = [f for name, f in folders.items() if name_words(name) & TRAIN and len(f.folders) > 1]
    classes = training[0].folders if len(training) == 1 else folders
    by_folder = {place_of(s.path): class_of(n) for n, f in classes.items() for s in f.images}
    candidates = [
        (manifest, labels)
        for manifest, labels in _candidates(survey, tables, sure=True)
        if len(classes) < 2 or _outranks_folders(survey, manifest, labels, by_folder, level)
    ]
    if survey.table_error and len(classes) > 1 and not candidates:
        survey.note(f"Not used as a manifest: {survey.table_error}")
    return _the_one(candidates, level)


def manifest_for(survey: Survey, top: Level, found: Found) -> Manifest | None:
    """Any table near these images that gives some of them labels."""
    places = {place_of(source.path) for source in found.sources if not source.is_row}
    candidates = _candidates(survey, _tables_near(survey, top, found), sure=False, wanted=True)
    return _the_one([c for c in candidates if not places or not places.isdisjoint(c[1])], top)


def note_unused(survey: Survey, top: Level, found: Found) -> None:
    """Say so if a table labels most of the images in class folders, and groups them otherwise."""
    tables = _tables_near(survey, top, found)
    folders = {place_of(source.path): source.label for source in found.sources if tables}
    for manifest, labels in _candidates(survey, tables, sure=False):
        pairs = [
            (min(names), folders[place]) for place, names in labels.items() if place in folders
        ]
        if 2 * len(pairs) > len(folders) and not _is_one_to_one(set(pairs)):
            table = manifest.table.source.path
            what = f"{manifest.table.labelling.place} of {table}"
            survey.note(f"The folders give the labels, and not {what}. Pass that file to use it.")


def named_together(survey: Survey, level: Level) -> Iterator[tuple[Source, Source]]:
    """Each image that a table names after another in one row, with that other."""
    images: dict[str, Source] = {}
    for source in (table for folder in survey.tables for table in survey.tables_in(folder)):
        if is_loose(source.path) and not named_like_listing(source.path):
            continue
        with suppress(TableError):
            table = survey.table(source)
            if (first := next(table.rows(), None)) is None or not first.more:
                continue
            images = images or {place_of(image.path): image for image in level.images}
            manifest = locate(table, survey.exists, survey.members)
            for row, place in manifest.rows():
                for other in map(manifest.find, row.more):
                    if place in images and other in images:
                        yield images[other], images[place]


def further_images(survey: Survey, manifest: Manifest) -> Iterator[tuple[Source, Source]]:
    """As `named_together`, of one manifest whose folder was not listed."""
    for row, place in manifest.rows():
        for other in map(manifest.find, row.more):
            if place and other:
                yield _image(survey, manifest, other), _image(survey, manifest, place)


def _image(survey: Survey, manifest: Manifest, place: str) -> Source:
    path, relative = manifest.shown(place), safe_relative(manifest.relative(place))
    return survey.image_at(place, Source(path, relative, path))


def _tables_near(survey: Survey, top: Level, found: Found) -> list[Source]:
    """Those on the way down to the images, or in a folder for tables beside that way."""
    way = posixpath.join(place_of((found.level or top).path), "")
    tables = []
    for folder in survey.tables:
        above, name = posixpath.split(folder)
        if way.startswith(f"{above if name.lower() in TABLE_FOLDERS else folder}/"):
            tables += survey.tables_in(folder)
    return tables


def _candidates(
    survey: Survey, tables: list[Source], sure: bool, wanted: bool = False
) -> Iterator[_Candidate]:
    """Those that label files which exist. The first fault of one that matters is remembered.

    `sure` takes only a plain column of labels. `wanted` says that nothing else gives any.
    """
    for source in tables:
        try:
            table = survey.table(source)
            if sure and not table.labelling.sure:
                continue
            if not (table.labelling.place or table.labelling.doubt):
                if is_usual(source.path, survey.options) and next(table.rows(), None) is None:
                    raise TableError(f"{source.path} has a header, but no rows.")
                if wanted and not is_loose(source.path):
                    survey.note(f"{source.path} has no column of labels; see --label-column.")
                continue
            manifest = locate(table, survey.exists, survey.members)
            labels: _Labels = {}
            for row, place in manifest.rows():
                if place and table.labelling.doubt:
                    raise TableError(table.labelling.doubt)
                if place and row.labels:
                    labels.setdefault(place, set()).update(row.labels)
            if not labels:
                manifest.check()
                continue
        except TableError as error:
            if (sure or wanted) and _matters(survey, source, error, sure):
                survey.table_error = survey.table_error or error
            continue
        yield manifest, labels


def _matters(survey: Survey, table: Source, error: TableError, sure: bool) -> bool:
    """Whether a table that cannot be used was likely meant to give the labels."""
    if is_loose(table.path):
        if isinstance(error, NoManifest):
            if stem_of(table.path) in USUAL_STEMS:
                survey.note(f"Not used as a manifest: {error}")
            return False
        if table.path.lower().endswith(".json") or named_like_listing(table.path):
            survey.note(f"Not used as a manifest: {error}")
        return stem_of(table.path) == "labels" or (
            named_like_listing(table.path) and mentions_images(table)
        )
    if is_usual(table.path, survey.options):
        return True
    return not sure and (not isinstance(error, NoManifest) or named_like_listing(table.path))


def _the_one(candidates: list[_Candidate], level: Level) -> Manifest | None:
    for stems in (TRAIN, {"metadata"}, set(USUAL_STEMS) - HELD_OUT, {"instances"}):
        candidates = [c for c in candidates if name_words(c[0].table.stem) & stems] or candidates
    candidates = [c for c in candidates if not is_loose(c[0].table.source.path)] or candidates
    if any(labels != candidates[0][1] for _, labels in candidates):
        names = a_few(manifest.table.source.path for manifest, _ in candidates)
        way_out = "Pass the one to use, or --layout unlabelled."
        raise VbdError(f"{level.shown} has several manifests: {names}. {way_out}")
    return candidates[0][0] if candidates else None


def _outranks_folders(
    survey: Survey, manifest: Manifest, labels: _Labels, by_folder: dict[str, str], level: Level
) -> bool:
    """Whether a table beside several folders is the manifest, or a stray beside classes."""
    pairs = [(max(labels[place]), name) for place, name in by_folder.items() if place in labels]
    names, stem = set(by_folder.values()), manifest.table.stem
    if all(name_words(name) & (TRAIN | HELD_OUT) for name in names):
        return True
    if 2 * len(pairs) <= len(by_folder) and not survey.options.names_columns:
        # A few rows about class folders are notes; rows about one whole folder are labels.
        return (
            stem in USUAL_STEMS
            and len({n for _, n in pairs}) < len({a for a, _ in pairs})
            and not names & {a for a, _ in pairs}
        )
    if survey.options.names_columns or stem == "metadata":
        return True
    distinct = set(pairs)
    if all(class_key(label) == class_key(name) for label, name in distinct):
        return False
    if not names & {label for label, _ in distinct}:
        if stem in USUAL_STEMS:
            return True
        if len(distinct) == len(names) == len({label for label, _ in distinct}):
            return False  # the same classes under other names
    table = manifest.table.source.path
    raise VbdError(
        f"{level.shown} has class folders, and {table} gives other labels. "
        f"Pass {table} to use its labels, or --layout folders to use the folders."
    )


def _is_one_to_one(pairs: set[tuple[str, str | None]]) -> bool:
    return len(pairs) == len({a for a, _ in pairs}) == len({b for _, b in pairs})


def from_manifest(survey: Survey, manifest: Manifest, level: Level | None = None) -> Found:
    table = manifest.table
    if table.labelling.doubt and survey.options.layout != "unlabelled":
        raise TableError(f"{table.labelling.doubt} Or pass --layout unlabelled to use none.")
    manifest.check()
    every = list(manifest.rows())
    rows = every if survey.every_split else _training_rows(survey, manifest, every)
    spelling = _spellings(survey, [row for row, _ in rows], table.source.path)
    spelling |= _folder_names(rows) if is_loose(table.source.path) else {}
    labels: dict[str, list[str]] = {}
    # Images that it does not name are no part of the set, but a store beside it may be.
    survey.unreadable = [u for u in survey.unreadable if _stays(u, table.source.path)]
    for row, place in rows:
        if place is None:
            survey.unreadable.append(manifest.missing(row))
        else:
            labels.setdefault(place, []).extend(spelling[label] for label in row.labels)
    sources = [with_labels(_image(survey, manifest, at), names) for at, names in labels.items()]
    if level:
        named = {place for _, place in every}
        unnamed = sum(place_of(source.path) not in named for source in level.images)
        survey.left_aside(unnamed, f"are not in {table.source.path}")
    used = f"{table.labelling.place} of {table.source.path}" if table.labelling.place else NO_LABELS
    return Found(f"manifest {table.source.path}", used, sources)


def _stays(entry: Unreadable, table: str) -> bool:
    return INSIDE in table or not (named_like_image(entry.path) or INSIDE in entry.path)


def _training_rows(
    survey: Survey, manifest: Manifest, rows: list[tuple[Row, str | None]]
) -> list[tuple[Row, str | None]]:
    base = len(manifest.base) + 1
    splits = [row.split or (place or "")[base:].partition("/")[0].lower() for row, place in rows]
    # A top folder named "train" is a split only if it is not one class.
    trained = {row.labels for (row, _), split in zip(rows, splits, strict=True) if split in TRAIN}
    held_out = HELD_OUT.intersection(splits)
    if not held_out or not (len(trained) > 1 or trained == {()}):
        return rows
    survey.note(f"Using the training split only, of the rows of {manifest.table.source.path}.")
    return [row for row, split in zip(rows, splits, strict=True) if split not in held_out]


def _folder_names(rows: list[tuple[Row, str | None]]) -> dict[str, str]:
    """A name for each of a list's numbers, if each number has a folder of its own."""
    pairs = {(row.label, posixpath.basename(posixpath.dirname(p))) for row, p in rows if p}
    fit = all(label.isdecimal() and not names_no_class(folder) for label, folder in pairs)
    return dict(pairs) if fit and _is_one_to_one(set(pairs)) else {}


def _spellings(survey: Survey, rows: list[Row], table: str) -> dict[str, str]:
    """The class that each label stands for: the commonest of its spellings."""
    counts = Counter(label for row in rows for label in row.labels)
    usual = {class_key(label): label for label in sorted(sorted(counts), key=counts.__getitem__)}
    spelling = {label: usual[class_key(label)] for label in counts}
    if merged := [f"'{old}' as '{new}'" for old, new in spelling.items() if old != new]:
        survey.note(
            f"Labels that differ only in case or a full stop are one class: {a_few(merged)}."
        )
    texts = (str(c) for row in {r.label: r for r in rows}.values() for c in _values(row.cells))
    if any(from_code_page(text) != text for text in texts):
        survey.note(
            f"{table} is not UTF-8, and was read as Windows-1252. "
            "If class names look wrong, save it as UTF-8."
        )
    return spelling


def _values(cells: list[str] | dict[str, object]) -> list[object]:
    return list(cells.values() if isinstance(cells, dict) else cells)
