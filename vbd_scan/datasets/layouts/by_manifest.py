"""Which table gives a dataset's labels, and the training images that it names."""

import posixpath
from collections import Counter

from vbd_scan.datasets.layouts.levels import Level, a_few
from vbd_scan.datasets.layouts.manifests import USUAL_STEMS, Manifest, locate, place_of
from vbd_scan.datasets.layouts.survey import Layout, Survey
from vbd_scan.datasets.layouts.tables import Row, TableError, class_key, read_table
from vbd_scan.datasets.sources.classes import class_of
from vbd_scan.datasets.sources.entries import INSIDE, Source, Unreadable, safe_relative
from vbd_scan.datasets.sources.split_names import HELD_OUT, TRAIN, name_words
from vbd_scan.errors import VbdError

_WHERE_PATHS_START = "Its paths must start from its own folder, and cannot lead into an archive."


def manifest_at(survey: Survey, level: Level, folders: dict[str, Level]) -> Manifest | None:
    """The table at this level that gives the dataset's labels, if one does."""
    tables = survey.tables_at(level)
    if not tables:
        return None
    training = [
        f for name, f in folders.items() if name_words(name) & TRAIN and len(f.folders()) > 1
    ]
    classes = training[0].folders() if len(training) == 1 else folders
    by_folder = {place_of(s.path): class_of(n) for n, f in classes.items() for s in f.images}
    candidates = []
    for source in tables:
        try:
            manifest = locate(read_table(source, survey.options), survey.exists)
            labels = {place: row.label for row, place in manifest.rows() if place and row.label}
            if not labels:
                raise TableError(
                    f"{source.path} names no labelled file that exists. {_WHERE_PATHS_START}"
                )
        except TableError as error:
            survey.table_error = survey.table_error or error
            if len(classes) > 1 and _stem(source) in USUAL_STEMS:
                survey.notes.append(f"Not used as a manifest: {error}")
            continue
        if len(classes) < 2 or _outranks_folders(survey, manifest, labels, by_folder, level):
            candidates.append((manifest, labels))
    for stems in (TRAIN, {"metadata"}, set(USUAL_STEMS) - HELD_OUT):
        candidates = [c for c in candidates if name_words(c[0].table.stem) & stems] or candidates
    if any(labels != candidates[0][1] for _, labels in candidates):
        names = a_few(manifest.table.source.path for manifest, _ in candidates)
        raise VbdError(f"{level.shown} has several manifests: {names}. Pass the one to use.")
    return candidates[0][0] if candidates else None


def _outranks_folders(
    survey: Survey,
    manifest: Manifest,
    labels: dict[str, str],
    by_folder: dict[str, str],
    level: Level,
) -> bool:
    """Whether a table beside several folders is the manifest, or a stray beside classes."""
    pairs = [(labels[place], name) for place, name in by_folder.items() if place in labels]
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


def from_manifest(survey: Survey, manifest: Manifest, level: Level | None = None) -> Layout:
    table = manifest.table.source
    rows = list(manifest.rows())
    found = [(row, place) for row, place in rows if place]
    if not found:
        example = f", such as {rows[0][0].path}" if rows else ""
        raise VbdError(f"{table.path} names no file that exists{example}. {_WHERE_PATHS_START}")
    base = len(manifest.base) + 1
    splits = [row.split or (place or "")[base:].partition("/")[0].lower() for row, place in rows]
    # A top folder named "train" is a split only if it holds more than one class.
    trained = {row.label for (row, _), split in zip(rows, splits, strict=True) if split in TRAIN}
    if len(trained) > 1 and HELD_OUT & set(splits):
        survey.notes.append(f"Using the training split only, of the rows of {table.path}.")
        rows = [r for r, split in zip(rows, splits, strict=True) if split not in HELD_OUT]
    spelling = _spellings(survey, [row for row, _ in rows], table.path)
    sources, survey.unreadable = [], [u for u in survey.unreadable if INSIDE in table.path]
    for row, place in rows:
        if place is None:
            reason = f"no such file (line {row.lines.start} of {table.path})"
            survey.unreadable.append(
                Unreadable(manifest.shown(manifest.expected(row.path)), reason)
            )
        elif row.label:
            path, relative = manifest.shown(place), safe_relative(manifest.relative(place))
            source = survey.members.get(place) or Source(path, relative, path)
            sources.append(source._replace(label=spelling[row.label]))
    survey.left_aside(sum(bool(place) and not row.label for row, place in rows), "have no label")
    if level:
        named = {place for _, place in found}
        unnamed = sum(place_of(source.path) not in named for source in level.images)
        survey.left_aside(unnamed, f"are not in {table.path}")
    return survey.layout(f"manifest {table.path}", sources)


def _spellings(survey: Survey, rows: list[Row], table: str) -> dict[str, str]:
    """The class that each label stands for: the commonest of its spellings."""
    counts = Counter(row.label for row in rows)
    usual = {class_key(label): label for label in sorted(sorted(counts), key=counts.__getitem__)}
    spelling = {label: usual[class_key(label)] for label in counts}
    if merged := [f"'{old}' as '{new}'" for old, new in spelling.items() if old != new]:
        survey.notes.append(f"Labels that differ only in case are one class: {a_few(merged)}.")
    if not all(row.is_utf8 for row in {row.label: row for row in rows}.values()):
        survey.notes.append(
            f"{table} is not UTF-8, and was read as Windows-1252. "
            "If class names look wrong, save it as UTF-8."
        )
    return spelling


def _stem(table: Source) -> str:
    return posixpath.basename(table.relative).rpartition(".")[0].lower()
