"""Which images of a dataset are for training, and the class of each."""

import os
import posixpath
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from vbd_scan.errors import VbdError
from vbd_scan.layouts import shards
from vbd_scan.layouts.manifests import USUAL_STEMS, Manifest, locate, place_of
from vbd_scan.layouts.options import AUTO, LayoutOptions
from vbd_scan.layouts.stream import split_member
from vbd_scan.layouts.tables import Row, TableError, class_key, named_like_table, read_table
from vbd_scan.progress import Progress, silent
from vbd_scan.sources.archives import ARRAYS, archive_stem, unread_store
from vbd_scan.sources.entries import INSIDE, Skipped, Source, Unreadable, safe_relative
from vbd_scan.sources.folders import Location, Walker
from vbd_scan.sources.spool import Spool

_TRAIN = frozenset({"train", "training", "trainset"})
_HELD_OUT = frozenset({"val", "valid", "validation", "dev", "eval", "test", "testing", "testset"})
_SYSTEM_FOLDERS = frozenset({"__MACOSX", "__pycache__", "@eaDir", "$RECYCLE.BIN", "lost+found"})
_WHERE_PATHS_START = "Its paths must start from its own folder, and cannot lead into an archive."
_PROGRESS_EVERY = 2000  # files


@dataclass(frozen=True)
class Layout:
    """A dataset's training images, in an order that depends only on their classes and names."""

    name: str  # for people: "class folders", "manifest data/labels.csv", ...
    sources: tuple[Source, ...]  # each has a label
    classes: tuple[str, ...]  # an empty class folder is a class too
    unreadable: tuple[Unreadable, ...]
    notes: tuple[str, ...]  # what was chosen or left aside
    spool: Spool = field(repr=False)  # the sources can be read for as long as this lives


@dataclass(frozen=True)
class _Level:
    """What lies at or below one folder of the dataset."""

    path: str  # ending in "/"
    images: list[Source]

    def folders(self) -> dict[str, "_Level"]:
        """Those that hold images. An archive counts as a folder."""
        groups: dict[str, list[Source]] = {}
        for source in self.images:
            name, slash, _ = source.path[len(self.path) :].replace(os.sep, "/").partition("/")
            if slash:
                groups.setdefault(name, []).append(source)
        return {name: _Level(f"{self.path}{name}/", group) for name, group in groups.items()}

    @property
    def shown(self) -> str:
        return self.path.removesuffix("/").removesuffix("!")


def recognise(
    location: Location, options: LayoutOptions = AUTO, progress: Progress = silent
) -> Layout:
    """List a dataset and work out its layout. Raises `VbdError` where that is not clear."""
    path, member = split_member(os.fspath(location))
    if not os.path.exists(path):
        raise VbdError(f"{path} does not exist. Give a dataset's folder, manifest or archive.")
    survey = _Survey(options)
    if os.path.isfile(path) and named_like_table(path):
        table = read_table(Source(path, os.path.basename(path), path), options)
        return survey.from_manifest(locate(table, os.path.isfile))
    level = survey.listed(path, progress)
    if named_like_table(member):
        for source in survey.tables:
            if source.path == level.path + member:
                return survey.from_manifest(locate(read_table(source, options), survey.exists))
        raise VbdError(f"{path} has no member {member}.")
    if member:
        prefix = f"{level.path}{member}/"
        level = _Level(prefix, [s for s in level.images if s.path.startswith(prefix)])
    return survey.from_level(level)


def class_order(names: Iterable[str]) -> tuple[str, ...]:
    """Sorted by name, or by value where all are numbers."""
    ordered = sorted(set(names))
    numeric = all(re.fullmatch(r"-?[0-9]{1,18}", name) for name in ordered)
    return tuple(sorted(ordered, key=int) if numeric else ordered)


class _Survey:
    """One dataset's files, and what has been decided about them so far."""

    def __init__(self, options: LayoutOptions) -> None:
        self.options, self.spool = options, Spool()
        self.tables: list[Source] = []
        self.unreadable: list[Unreadable] = []
        self.notes: list[str] = []
        self.members: dict[str, Source] = {}  # by place
        self.arrays: set[str] = set()  # `relative` of each .npz file
        self.table_error: TableError | None = None
        self.unread_store: str | None = None

    def exists(self, place: str) -> bool:
        return place in self.members or os.path.isfile(place)

    def listed(self, path: str, progress: Progress) -> _Level:
        top = os.path.join(path, "") if os.path.isdir(path) else path + INSIDE
        images: list[Source] = []
        stated: dict[str, str | None] = {}
        for count, entry in enumerate(Walker(spool=self.spool).walk(path)):
            if not count % _PROGRESS_EVERY:
                progress("Listing files", count, 0)
            if any(map(_is_hidden, entry.path[len(top) :].replace(os.sep, "/").split("/")[:-1])):
                continue
            if isinstance(entry, Unreadable):
                self.unreadable.append(entry)
            elif not isinstance(entry, Skipped):
                images.append(entry)
            elif entry.source and entry.reason == ARRAYS:
                self.arrays.add(entry.source.relative)
            elif entry.source and named_like_table(entry.path):
                self.tables.append(entry.source)
            elif entry.source and entry.source.containers and shards.is_class_file(entry.path):
                stated[shards.sample_key(entry.path)] = shards.read_class(entry.source)
            else:
                self.unread_store = self.unread_store or unread_store(entry)
        self.notes += [self.unread_store] if self.unread_store else []
        if stated:
            images = [
                s._replace(label=stated.get(shards.sample_key(s.path), s.label)) for s in images
            ]
        self.members = {place_of(source.path): source for source in images if source.containers}
        return _Level(top, images)

    def from_level(self, level: _Level) -> Layout:
        """Go down through wrapper folders and into the training split, until labels show."""
        auto = self.options.layout == "auto"
        while True:
            folders = self._without_stray_archives(level)
            if auto and (manifest := self._manifest(level, folders)):
                return self.from_manifest(manifest, level)
            inside = sum(len(folder.images) for folder in folders.values())
            if auto and (train := self._training_split(level, folders)):
                level = train
            elif auto and (stated := self._stated(level, folders)):
                return stated
            elif len(folders) == 1 and 2 * inside > len(level.images):
                (only,) = folders.values()
                if not only.folders() and not self._tables_at(only) and not only.images[0].label:
                    return self._from_folders(level, folders)
                level = only
            else:
                return self._from_folders(level, folders)

    def _without_stray_archives(self, level: _Level) -> dict[str, _Level]:
        """Beside real folders of images, an archive is a download or a bundle, not a class."""
        folders = level.folders()
        plain = {name: folder for name, folder in folders.items() if not name.endswith("!")}
        if plain:
            return plain
        labelled = {name: folder for name, folder in folders.items() if folder.images[0].label}
        return labelled or folders

    def _stated(self, level: _Level, folders: dict[str, _Level]) -> Layout | None:
        """The layout, if the images bring their own labels from arrays or `.cls` files."""
        images = [s for folder in folders.values() for s in folder.images] or level.images
        labelled = [source for source in images if source.label]
        from_arrays = any(s.containers and s.containers[-1] in self.arrays for s in images[:1])
        if 2 * len(labelled) <= len(images):
            if from_arrays and len(folders) == 1 and level.shown.lower().endswith(".npz"):
                raise VbdError(
                    f"{level.shown} has no labels. Save one for each image, as 'labels'."
                )
            return None
        if len(folders) == 1 and next(iter(folders.values())).folders():
            return None  # there may be splits further down
        if from_arrays and len(folders) > 1 and level.shown.lower().endswith(".npz"):
            choices = " or ".join(folder.shown for folder in folders.values())
            raise VbdError(f"{level.shown} holds several arrays of images. Pass {choices}.")
        self._left_aside(len(level.images) - len(labelled), "have no label")
        return self._layout(".npz arrays" if from_arrays else "WebDataset shards", labelled, level)

    def _training_split(self, level: _Level, folders: dict[str, _Level]) -> _Level | None:
        """The training part, if these folders are splits rather than classes."""
        train = [folders[name] for name in folders if _words(name) & _TRAIN]
        held_out = [folders[name] for name in folders if _words(name) & _HELD_OUT]
        if len(folders) < 2 or not (train or held_out):
            return None
        only_splits = len(train) + len(held_out) >= len(folders)
        if train and all(folder.images[0].label for folder in train):
            images = [source for folder in train for source in folder.images]
            chosen = train[0] if len(train) == 1 else _Level(level.path, images)
            if len(images) == len(level.images):
                return None
        else:
            divided = [f for f in train if len(f.folders()) > 1 or self._tables_at(f)]
            wrapped = [f for f in train if only_splits and f.folders()]
            if not only_splits and (not divided or _divided_unalike(folders.values())):
                return None  # a class that is named "train" or "test"
            if len(train) != 1 or not (divided or wrapped) or not held_out:
                if all(folder.images[0].label for folder in folders.values()):
                    return None
                raise VbdError(
                    f"{level.shown} holds {_some(folders)}, which may be splits or classes. "
                    "Pass the folder or manifest to train on, such as "
                    f"{(train or held_out)[0].shown}, or --layout folders if they are classes."
                )
            chosen = train[0]
        self.notes.append(f"Using the training split only: {_some(f.shown for f in train)}.")
        return chosen

    def _tables_at(self, level: _Level) -> list[Source]:
        here = place_of(level.path)
        return [t for t in self.tables if posixpath.dirname(place_of(t.path)) == here]

    def _manifest(self, level: _Level, folders: dict[str, _Level]) -> Manifest | None:
        """The table at this level that gives the dataset's labels, if one does."""
        tables = self._tables_at(level)
        if not tables:
            return None
        training = [
            f for name, f in folders.items() if _words(name) & _TRAIN and len(f.folders()) > 1
        ]
        classes = training[0].folders() if len(training) == 1 else folders
        by_folder = {place_of(s.path): _class(n) for n, f in classes.items() for s in f.images}
        candidates = []
        for source in tables:
            try:
                manifest = locate(read_table(source, self.options), self.exists)
                labels = {place: row.label for row, place in manifest.rows() if place and row.label}
                if not labels:
                    raise TableError(
                        f"{source.path} names no labelled file that exists. {_WHERE_PATHS_START}"
                    )
            except TableError as error:
                self.table_error = self.table_error or error
                if len(classes) > 1 and _stem(source) in USUAL_STEMS:
                    self.notes.append(f"Not used as a manifest: {error}")
                continue
            if len(classes) < 2 or self._outranks_folders(manifest, labels, by_folder, level):
                candidates.append((manifest, labels))
        for stems in (_TRAIN, {"metadata"}, set(USUAL_STEMS) - _HELD_OUT):
            candidates = [c for c in candidates if _words(c[0].table.stem) & stems] or candidates
        if any(labels != candidates[0][1] for _, labels in candidates):
            names = _some(manifest.table.source.path for manifest, _ in candidates)
            raise VbdError(f"{level.shown} has several manifests: {names}. Pass the one to use.")
        return candidates[0][0] if candidates else None

    def _outranks_folders(
        self, manifest: Manifest, labels: dict[str, str], by_folder: dict[str, str], level: _Level
    ) -> bool:
        """Whether a table beside several folders is the manifest, or a stray beside classes."""
        pairs = [(labels[place], name) for place, name in by_folder.items() if place in labels]
        names, stem = set(by_folder.values()), manifest.table.stem
        if all(_words(name) & (_TRAIN | _HELD_OUT) for name in names):
            return True
        if 2 * len(pairs) <= len(by_folder) and not self.options.names_columns:
            # A few rows about class folders are notes; rows about one whole folder are labels.
            return (
                stem in USUAL_STEMS
                and len({n for _, n in pairs}) < len({a for a, _ in pairs})
                and not names & {a for a, _ in pairs}
            )
        if self.options.names_columns or stem == "metadata":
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

    def from_manifest(self, manifest: Manifest, level: _Level | None = None) -> Layout:
        table = manifest.table.source
        rows = list(manifest.rows())
        found = [(row, place) for row, place in rows if place]
        if not found:
            example = f", such as {rows[0][0].path}" if rows else ""
            raise VbdError(f"{table.path} names no file that exists{example}. {_WHERE_PATHS_START}")
        base = len(manifest.base) + 1
        splits = [
            row.split or (place or "")[base:].partition("/")[0].lower() for row, place in rows
        ]
        # A top folder named "train" is a split only if it holds more than one class.
        trained = {
            row.label for (row, _), split in zip(rows, splits, strict=True) if split in _TRAIN
        }
        if len(trained) > 1 and _HELD_OUT & set(splits):
            self.notes.append(f"Using the training split only, of the rows of {table.path}.")
            rows = [r for r, split in zip(rows, splits, strict=True) if split not in _HELD_OUT]
        spelling = self._spellings([row for row, _ in rows], table.path)
        sources, self.unreadable = [], [u for u in self.unreadable if INSIDE in table.path]
        for row, place in rows:
            if place is None:
                reason = f"no such file (line {row.lines.start} of {table.path})"
                self.unreadable.append(
                    Unreadable(manifest.shown(manifest.expected(row.path)), reason)
                )
            elif row.label:
                path, relative = manifest.shown(place), safe_relative(manifest.relative(place))
                source = self.members.get(place) or Source(path, relative, path)
                sources.append(source._replace(label=spelling[row.label]))
        self._left_aside(sum(bool(place) and not row.label for row, place in rows), "have no label")
        if level:
            named = {place for _, place in found}
            unnamed = sum(place_of(source.path) not in named for source in level.images)
            self._left_aside(unnamed, f"are not in {table.path}")
        return self._layout(f"manifest {table.path}", sources)

    def _spellings(self, rows: list[Row], table: str) -> dict[str, str]:
        """The class that each label stands for: the commonest of its spellings."""
        counts = Counter(row.label for row in rows)
        usual = {
            class_key(label): label for label in sorted(sorted(counts), key=counts.__getitem__)
        }
        spelling = {label: usual[class_key(label)] for label in counts}
        if merged := [f"'{old}' as '{new}'" for old, new in spelling.items() if old != new]:
            self.notes.append(f"Labels that differ only in case are one class: {_some(merged)}.")
        if not all(row.is_utf8 for row in {row.label: row for row in rows}.values()):
            self.notes.append(
                f"{table} is not UTF-8, and was read as Windows-1252. "
                "If class names look wrong, save it as UTF-8."
            )
        return spelling

    def _from_folders(self, level: _Level, folders: dict[str, _Level]) -> Layout:
        if not level.images and self.unreadable and not self.table_error:
            raise VbdError(f"{self.unreadable[0].path}: {self.unreadable[0].reason}.")
        if self.table_error and (len(folders) < 2 or self.options.names_columns):
            raise self.table_error
        if not level.images:
            advice = self.unread_store or "Give a folder with a folder for each class."
            raise VbdError(f"{level.shown} holds no images. {advice}")
        if len(folders) < 2 and self.tables:
            raise VbdError(
                f"{level.shown} has no class folders, or only one. If a manifest gives its "
                f"labels, pass that file: {_some(table.path for table in self.tables)}."
            )
        if not folders:
            raise VbdError(
                f"{level.shown} holds images of one class only, or with no labels. Put each class "
                "in a folder of its own, or add a manifest with path and label columns."
            )
        sources = [s._replace(label=_class(n)) for n, f in folders.items() for s in f.images]
        self._left_aside(len(level.images) - len(sources), "are in no class folder")
        layout = self._layout("class folders", sources, level)
        return replace(layout, classes=class_order([*layout.classes, *_empty_folders(level.path)]))

    def _left_aside(self, count: int, why: str) -> None:
        if count:
            self.notes.append(
                f"Not used: {count:,} image{'s' * (count > 1)} that {_number(why, count)}."
            )

    def _layout(self, name: str, sources: list[Source], level: _Level | None = None) -> Layout:
        classes = class_order(source.label or "" for source in sources)
        rank = {label: at for at, label in enumerate(classes)}
        if name != ".npz arrays":  # rows are in order already
            sources.sort(key=lambda source: (rank[source.label or ""], source.relative))
        unreadable = [
            entry
            for entry in self.unreadable
            if not level
            or entry.path.startswith(level.path)
            or level.path.startswith(entry.path + INSIDE)
        ]
        name = f"{name} in {level.shown}" if level else name
        return Layout(
            name, tuple(sources), classes, tuple(sorted(unreadable)), tuple(self.notes), self.spool
        )


def _divided_unalike(folders: Iterable[_Level]) -> bool:
    """Whether each holds several folders, all of other names. Splits would share their classes."""
    inner = [list(folder.folders()) for folder in folders]
    names = [name for some in inner for name in some]
    return min(map(len, inner)) > 1 and len(set(names)) == len(names)


def _is_hidden(folder: str) -> bool:
    return (folder.startswith(".") and folder not in (".", "..")) or folder in _SYSTEM_FOLDERS


def _class(folder: str) -> str:
    return archive_stem(folder[:-1]) if folder.endswith("!") else folder


def _words(name: str) -> set[str]:
    return set(re.findall(r"[a-z]+", name.lower()))


def _stem(table: Source) -> str:
    return posixpath.basename(table.relative).rpartition(".")[0].lower()


def _some(names: Iterable[str]) -> str:
    ordered = sorted(names)
    return ", ".join(ordered[:5]) + (", ..." if len(ordered) > 5 else "")


def _number(phrase: str, count: int) -> str:
    return phrase if count > 1 else phrase.replace("have", "has", 1).replace("are", "is", 1)


def _empty_folders(path: str) -> list[str]:
    """Class folders on disk with nothing in them. A folder of other files is no class."""
    try:
        with os.scandir(path) as listing:
            folders = [item for item in listing if item.is_dir() and not _is_hidden(item.name)]
        return [f.name for f in folders if all(n.startswith(".") for n in os.listdir(f.path))]
    except OSError:
        return []
