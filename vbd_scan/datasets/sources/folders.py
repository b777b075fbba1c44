"""A lazy walk over files and folders, in memory that does not grow with their number."""

import errno
import itertools
import os
import stat
from collections.abc import Iterable, Iterator
from operator import attrgetter
from typing import NamedTuple

from vbd_scan.datasets.sources.archives import archive_entries, is_archive
from vbd_scan.datasets.sources.entries import (
    LINK_CYCLE,
    NOT_AN_IMAGE,
    REACHED_TWICE,
    Entry,
    Skipped,
    Source,
    Unreadable,
    cause,
    open_regular,
    safe_relative,
)
from vbd_scan.datasets.sources.ledger import Ledger
from vbd_scan.datasets.sources.spool import Spool
from vbd_scan.errors import ImageError
from vbd_scan.imaging.headers import SNIFF_BYTES, image_format, named_like_image

Location = str | os.PathLike[str]

_SORTED_RUN = 10_000  # names read and sorted at a time: a few ms, and most folders come in order
MAX_DEPTH = 200  # folders within folders; each level holds a descriptor and a stack frame


class _Folder(NamedTuple):
    path: str
    relative: str  # empty, or ending in "/"
    real: str  # with every link resolved
    label: str | None
    above: tuple[str, ...] = ()  # `real` of the folders that led here
    linked: bool = False  # a link led here


class Walker:
    """Walks one argument after another, and remembers enough to give nothing twice.

    A Source's label is the nearest folder, at or below its argument, that is one of `classes`.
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
    ) -> None:
        self._classes = frozenset(classes)
        self._barred = {os.path.realpath(path) for path in barred}
        self._excluded = {os.path.realpath(path) for path in exclude} | self._barred
        self._spool = spool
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
        label = self._label(whole if is_folder else os.path.dirname(whole), top) if top else None
        if not is_folder:
            yield from self.named_file(Source(path, relative, path, label), stat.S_ISREG(mode))
            return
        real = os.path.realpath(path)
        if place := _nearest(real, self._excluded):
            yield from self._left_out(path, place)
            return
        if _nearest(real, self._roots):
            yield Skipped(path, REACHED_TWICE)
            return
        self._roots.add(real)
        yield from self._folder(_Folder(path, "" if whole == top else relative + "/", real, label))

    def named_file(self, source: Source, regular: bool = True) -> Iterator[Entry]:
        """A file that an argument or a manifest names, unless the walk has already had it."""
        folder, name = os.path.split(source.path)
        real = os.path.join(os.path.realpath(folder), name)
        if place := _nearest(real, self._excluded):
            yield from self._left_out(source.path, place)
            return
        self._named_files = True
        self._seen.add(real)
        if _nearest(real, self._roots) or not self._seen.add(f"{real}\0{source.label}"):
            yield Skipped(source.path, REACHED_TWICE)
        elif regular:
            yield from self._file(source, name)
        else:
            yield _special(source.path, name)

    def _left_out(self, path: str, place: str) -> Iterator[Entry]:
        if place in self._barred:
            yield Unreadable(path, f"the output folder {place} hides it; choose a new or empty one")

    def _folder(self, folder: _Folder) -> Iterator[Entry]:
        if len(folder.above) > MAX_DEPTH:
            yield Unreadable(folder.path, f"folders are nested past the limit of {MAX_DEPTH} deep")
            return
        prefix = os.path.join(folder.real, "")
        try:
            with os.scandir(folder.path) as listing:
                while run := sorted(itertools.islice(listing, _SORTED_RUN), key=attrgetter("name")):
                    for item in run:
                        name = item.name
                        real = prefix + name
                        if real in self._excluded:
                            yield from self._left_out(item.path, real)
                        elif self._named_files and real in self._seen:
                            yield Skipped(item.path, REACHED_TWICE)
                        elif item.is_file(follow_symlinks=False) and named_like_image(name):
                            yield Source(item.path, folder.relative + name, item.path, folder.label)
                        else:
                            yield from self._item(folder, item, real)
        except OSError as error:
            yield Unreadable(folder.path, f"folder {cause(error)}")

    def _item(self, folder: _Folder, item: os.DirEntry[str], real: str) -> Iterator[Entry]:
        path, name = item.path, item.name
        try:
            mode, is_link = item.stat().st_mode, item.is_symlink()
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
            label = name if name in self._classes else folder.label
            above, linked = (*folder.above, folder.real), folder.linked or is_link
            inner = _Folder(path, f"{folder.relative}{name}/", real, label, above, linked)
            reason = self._repeat(inner)
            yield from [Skipped(path, reason)] if reason else self._folder(inner)
        elif not stat.S_ISREG(mode):
            yield _special(path, name)
        elif (
            is_link
            and named_like_image(os.path.basename(real))
            and self._reached_directly(os.path.dirname(real), folder.label)
        ):
            yield Skipped(path, REACHED_TWICE)
        else:
            yield from self._file(Source(path, folder.relative + name, path, folder.label), name)

    def _repeat(self, folder: _Folder) -> str | None:
        """Why a folder is not entered, if it is not."""
        if not folder.linked:
            return REACHED_TWICE if folder.real in self._roots else None
        if any(_nearest(above, {folder.real}) for above in folder.above):
            return LINK_CYCLE
        if self._reached_directly(folder.real, folder.label):
            return REACHED_TWICE
        # Under another label the same files get other verdicts. Training has no classes yet, so
        # there the top of the path stands for the label.
        role = "/".join(folder.relative.split("/")[:2]) if self._spool else folder.label
        return None if self._seen.add(f"{folder.real}\0{role}") else REACHED_TWICE

    def _reached_directly(self, real_folder: str, label: str | None) -> bool:
        """Whether the walk comes to a folder through no link, and with the same label."""
        root = None if self._spool else _nearest(real_folder, self._roots)
        return root is not None and self._label(real_folder, root) == label

    def _label(self, folder: str, top: str) -> str | None:
        while len(folder) >= len(top):
            parent, name = os.path.split(folder)
            if name in self._classes:
                return name
            if parent == folder:
                break
            folder = parent
        return None

    def _file(self, source: Source, name: str) -> Iterator[Entry]:
        if named_like_image(name):
            yield source
            return
        try:
            with open_regular(source.path) as file:
                head = file.read(SNIFF_BYTES)
        except (OSError, ImageError) as error:
            yield Unreadable(source.path, cause(error))
            return
        if image_format(head):
            yield source
        elif is_archive(name, head):
            yield from archive_entries(source, self._classes, self._spool)
        else:
            yield Skipped(source.path, NOT_AN_IMAGE, source)


def _special(path: str, name: str) -> Entry:
    """A FIFO, socket or device, which is never opened."""
    return (Unreadable if named_like_image(name) else Skipped)(path, "not a regular file")


def _nearest(path: str, places: set[str]) -> str | None:
    """The one of `places` that is `path` or holds it."""
    while places:
        if path in places:
            return path
        path, child = os.path.dirname(path), path
        if path == child:
            break
    return None
