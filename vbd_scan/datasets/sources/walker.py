"""A lazy walk over files and folders, in memory that does not grow with their number."""

import errno
import os
import stat
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from vbd_scan.datasets.options import AUTO, LayoutOptions
from vbd_scan.datasets.sources.classes import classes_along
from vbd_scan.datasets.sources.entries import (
    LINK_CYCLE,
    REACHED_TWICE,
    SPECIAL,
    Entry,
    Skipped,
    Source,
    Unreadable,
    cause,
    safe_relative,
)
from vbd_scan.datasets.sources.kinds import kind_of
from vbd_scan.datasets.sources.ledger import Ledger
from vbd_scan.datasets.sources.readers import Member, folders
from vbd_scan.datasets.sources.spool import Spool
from vbd_scan.datasets.sources.unpack import file_entries
from vbd_scan.imaging.headers import named_like_image

Location = str | os.PathLike[str]

LEADS_ABOVE = "link to a folder above"
MAX_DEPTH = 200  # folders within folders; each level holds a descriptor and a stack frame


class _Folder(NamedTuple):
    path: str
    relative: str  # empty, or ending in "/"
    real: str  # with every link resolved
    top: str  # the name of the folder that `relative` starts from
    above: tuple[str, ...] = ()  # `real` of the folders that led here
    linked: bool = False  # a link led here


class Walker:
    """Walks one argument after another, and remembers enough to give nothing twice.

    A Source's label is its own, or that of `classes` which its folders give.
    With a `spool` the walk is for a copy or for training: every name of a file counts, as it does
    for a training loader, and every file can be read afterwards. Neither `exclude` nor `barred` is
    walked, but a way into `barred` is an error: those output folders hold other images too.
    """

    def __init__(
        self,
        classes: Iterable[str] = (),
        exclude: Iterable[Location] = (),
        spool: Spool | None = None,
        barred: Iterable[Location] = (),
        options: LayoutOptions = AUTO,
    ) -> None:
        self._classes = frozenset(classes)
        self._barred = {os.path.realpath(path) for path in barred}
        self._excluded = {os.path.realpath(path) for path in exclude} | self._barred
        self._spool, self._options = spool, options
        self._every_name = spool is not None  # a link to an image of the set is one more image
        self._roots: set[str] = set()  # real paths of the folders that were arguments
        self._seen = Ledger()  # files that were arguments, and folders behind links
        self._named_files = False

    def walk(self, location: Location, under: Location | None = None) -> Iterator[Entry]:
        """All at or below `location`, named and labelled as if `under` were the argument."""
        path = os.fspath(location)
        try:
            mode = os.stat(path).st_mode
        except (OSError, ValueError) as error:
            yield Unreadable(path, cause(error))
            return
        is_folder = stat.S_ISDIR(mode)
        whole = os.path.abspath(path)
        top = os.path.abspath(under) if under else whole if is_folder else None
        relative = safe_relative(os.path.relpath(whole, top) if top else os.path.basename(whole))
        top_name = os.path.basename(top or "")
        if not is_folder:
            source = self._labelled(Source(path, relative, path), top_name)
            yield from self.named_file(source, stat.S_ISREG(mode), top_name)
            return
        real = os.path.realpath(path)
        if place := _nearest(real, self._excluded):
            yield from self._left_out(path, place)
            return
        if _nearest(real, self._roots):
            yield Skipped(path, REACHED_TWICE)
            return
        self._roots.add(real)
        relative = "" if whole == top else relative + "/"
        yield from self._folder(_Folder(path, relative, real, top_name))

    def named_file(self, source: Source, regular: bool = True, top: str = "") -> Iterator[Entry]:
        """A file that an argument or a manifest names, unless the walk has already had it."""
        folder, name = os.path.split(source.path)
        real = os.path.join(os.path.realpath(folder), name)
        if place := _nearest(real, self._excluded):
            yield from self._left_out(source.path, place)
            return
        self._named_files = True
        self._seen.add(real)
        as_labelled = f"{real}\0{source.label}{source.also}"
        if _nearest(real, self._roots) or not self._seen.add(as_labelled):
            yield Skipped(source.path, REACHED_TWICE)
        elif regular:
            yield from self._file(source, top)
        else:
            yield _special(source.path, name)

    def _left_out(self, path: str, place: str) -> Iterator[Entry]:
        if place in self._barred:
            yield Unreadable(path, f"the output folder {place} hides it; choose a new or empty one")

    def _folder(self, folder: _Folder) -> Iterator[Entry]:
        if len(folder.above) > MAX_DEPTH:
            yield Unreadable(folder.path, f"folders are nested past the limit of {MAX_DEPTH} deep")
            return
        prefix, start = os.path.join(folder.real, ""), os.path.join(folder.path, "")
        label, also = self._labels(folder.relative, folder.top)
        above, own = os.path.split(folder.path)
        if own == "blobs" and folder.above and folders.is_hub_cache(above):
            self._named_files = True  # by the snapshots, where the walk comes to them
            for blob in folders.linked_blobs(above):
                if os.path.dirname(blob) == folder.real:
                    self._seen.add(blob)
        try:
            for item in folders.read(folder.path):
                name = item.name
                real, path = prefix + name, start + name
                if real in self._excluded:
                    yield from self._left_out(path, real)
                elif self._named_files and real in self._seen:
                    yield Skipped(path, REACHED_TWICE)
                elif type(item) is Member and named_like_image(name):
                    yield Source(path, folder.relative + name, path, label, (), also)
                else:
                    source = Source(path, folder.relative + name, path, label, (), also)
                    yield from self._item(folder, source, real)
        except OSError as error:
            yield Unreadable(folder.path, f"folder {cause(error)}")

    def _item(self, folder: _Folder, source: Source, real: str) -> Iterator[Entry]:
        path, name = source.path, os.path.basename(source.path)
        try:
            mode, is_link = os.stat(path).st_mode, os.path.islink(path)
        except OSError as error:
            if error.errno == errno.ELOOP and not named_like_image(name):
                yield Skipped(path, LINK_CYCLE)
            else:
                broken = "broken link: its target " if os.path.islink(path) else ""
                yield Unreadable(path, broken + cause(error))
            return
        if is_link:
            real = os.path.realpath(real)
            if place := _nearest(real, self._excluded):
                yield from self._left_out(path, place)
                return
        if stat.S_ISDIR(mode):
            above, linked = (*folder.above, folder.real), folder.linked or is_link
            inner = _Folder(path, f"{folder.relative}{name}/", real, folder.top, above, linked)
            reason = self._repeat(inner)
            # Above the walk's start lie files that a loader would come to, and the walk will not.
            kind = LEADS_ABOVE if reason == LINK_CYCLE and not _nearest(real, self._roots) else ""
            yield from [Skipped(path, reason, None, kind)] if reason else self._folder(inner)
        elif not stat.S_ISREG(mode):
            yield _special(path, name)
        elif (
            is_link
            and named_like_image(os.path.basename(real))
            and self._reached_directly(os.path.dirname(real), folder)
        ):
            yield Skipped(path, REACHED_TWICE)
        else:
            yield from self._file(source, folder.top)

    def _repeat(self, folder: _Folder) -> str | None:
        """Why a folder is not entered, if it is not."""
        if not folder.linked:
            return REACHED_TWICE if folder.real in self._roots else None
        if any(_nearest(above, {folder.real}) for above in folder.above):
            return LINK_CYCLE
        if self._reached_directly(folder.real, folder):
            return REACHED_TWICE
        # Under another label the same files get other verdicts. Training has no classes yet, so
        # there the top of the path stands for the label.
        labels = self._labels(folder.relative, folder.top)
        role = folder.relative.split("/")[:2] if self._every_name else labels
        return None if self._seen.add(f"{folder.real}\0{role}") else REACHED_TWICE

    def _reached_directly(self, real_folder: str, way: _Folder) -> bool:
        """Whether the walk comes to a folder through no link, with the labels that `way` gives."""
        root = None if self._every_name else _nearest(real_folder, self._roots)
        if root is None:
            return False
        direct = self._labels(real_folder[len(root) :].replace(os.sep, "/"), os.path.basename(root))
        return direct == self._labels(way.relative, way.top)

    def _labels(self, folders: str, top: str) -> tuple[str | None, tuple[str, ...]]:
        names = classes_along(folders, self._classes, top) if self._classes else ()
        return (names[0] if names else None), names[1:]

    def _labelled(self, source: Source, top: str) -> Source:
        label, also = self._labels(source.relative.rpartition("/")[0], top)
        return source._replace(label=label, also=also) if label else source

    def _file(self, source: Source, top: str) -> Iterator[Entry]:
        for entry in file_entries(source, self._options, self._spool, tuple(self._roots)):
            if type(entry) is Source and entry.containers and not (entry.label or entry.also):
                entry = self._labelled(entry, top)
                entry = entry if entry.label else entry._replace(label=source.label)
            yield entry


def _special(path: str, name: str) -> Entry:
    """A FIFO, socket or device, which is never opened."""
    reason = "not a regular file"
    return (
        Unreadable(path, reason)
        if kind_of(name).holds_images
        else Skipped(path, reason, None, SPECIAL)
    )


def _nearest(path: str, places: set[str]) -> str | None:
    """The one of `places` that is `path` or holds it."""
    while places:
        if path in places:
            return path
        path, child = os.path.dirname(path), path
        if path == child:
            break
    return None
