"""The entries of a file of any kind, within limits on nesting and expansion."""

import io
import itertools
import lzma
import os
import posixpath
import re
import tarfile
import tempfile
import zipfile
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import BinaryIO, cast

from vbd_scan.datasets.options import LayoutOptions
from vbd_scan.datasets.sources.disguises import also
from vbd_scan.datasets.sources.entries import (
    ARCHIVE,
    ARRAYS,
    INSIDE,
    NOT_AN_IMAGE,
    SPECIAL,
    Content,
    Entry,
    Skipped,
    Source,
    Unreadable,
    blocks_of,
    cause,
    open_regular,
    safe_relative,
)
from vbd_scan.datasets.sources.kinds import (
    COMPRESSED,
    IMAGE,
    LABELME,
    LIST,
    OTHER,
    PYTORCH,
    TABLE,
    TAR,
    ZIP,
    Kind,
    kind_of,
)
from vbd_scan.datasets.sources.ledger import Ledger
from vbd_scan.datasets.sources.others import what_it_is
from vbd_scan.datasets.sources.readers import (
    Container,
    Fault,
    Member,
    Reader,
    Row,
    compressed,
    tars,
    zips,
)
from vbd_scan.datasets.sources.readers.stores import labelme
from vbd_scan.datasets.sources.spool import Spool
from vbd_scan.errors import ImageError, VbdError, install_advice
from vbd_scan.imaging.headers import MAX_FILE_BYTES, SNIFF_BYTES, check_length

MAX_NESTING = 3  # a zip of shards of arrays
MAX_EXPANSION = 200  # times the size on disk; images pack 1 to 10 times, bombs 1,000 and more
FREE_EXPANSION_BYTES = 256 << 20  # allowed to any archive, so that small flat images pass
_MAX_SIDE_FILE_BYTES = 64 << 20  # label files in a stream are kept in memory up to this size
_IN_MEMORY_BYTES = 16 << 20  # a larger nested archive goes to a temporary file
_LAST_ZIPS = 16  # remembered, since a tar whose last member is a zip ends like a zip itself
_SIDE_FILES = (
    ".cls",
    ".caption",
    ".xml",
    ".yaml",
    ".yml",
    ".names",
    ".labels",
    *TABLE.suffixes,
    *LIST.suffixes,
)
_PLAIN_NAME = re.compile(r"(?:\w+/)?\w+").fullmatch  # as nearly every row has: it is safe as it is
_DAMAGE = (tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)
_FAILURES = (*_DAMAGE, EOFError, OSError, RuntimeError, UnicodeError)

_Find = Callable[[str], bytes | None]  # the file of that name in one folder


class _PastLimit(ImageError):
    """Ends the outermost archive, not only the member at hand."""


def file_entries(
    source: Source, options: LayoutOptions, spool: Spool | None, walked: tuple[str, ...]
) -> Iterator[Entry]:
    """All that a file on disk is or holds. Damage ends it with an `Unreadable`."""
    folder, name = os.path.split(source.path)
    if kind_of(name) is IMAGE:
        yield source
        return
    try:
        with open_regular(source.path) as file:
            kind = kind_of(name, file.read(SNIFF_BYTES))
            allowance = FREE_EXPANSION_BYTES + MAX_EXPANSION * os.fstat(file.fileno()).st_size
            unpacker, beside = (
                _Unpacker(options, spool, allowance, walked),
                partial(_on_disk, folder),
            )
            yield from [source] if kind is IMAGE else unpacker.entries(source, kind, file, beside)
    except (ImageError, OSError) as error:
        yield Unreadable(source.path, cause(error))


@dataclass
class _Unpacker:
    options: LayoutOptions
    spool: Spool | None
    allowance: int  # bytes that the outermost archive may still expand to
    walked: tuple[str, ...]
    zips: deque[bytes] = field(default_factory=lambda: deque(maxlen=_LAST_ZIPS))  # fingerprints

    def spend(self, size: int) -> None:
        self.allowance -= size
        if self.allowance < 0:
            raise _PastLimit(
                f"archive expands past the limit of {MAX_EXPANSION} times its size; "
                "the rest of it was not read"
            )

    def entries(self, source: Source, kind: Kind, file: BinaryIO, beside: _Find) -> Iterator[Entry]:
        """What an open file holds that is no image itself."""
        as_zip = zips.fingerprint(file)
        kind = OTHER if kind.min_bytes and file.seek(0, os.SEEK_END) < kind.min_bytes else kind
        if kind is OTHER and source.relative.endswith(".json") and labelme.embeds_image(file):
            kind = LABELME
        file.seek(0)
        head = file.read(SNIFF_BYTES)
        file.seek(0)
        if not kind.holds_images and not as_zip:
            what = what_it_is(source.relative, kind, file)
            wanted = source.relative.lower().endswith(_SIDE_FILES)
            if self.spool or (wanted and file.tell() <= _MAX_SIDE_FILE_BYTES):
                source = self._kept(source, file)
            yield Skipped(source.path, NOT_AN_IMAGE, source if source.content else None, what)
            return
        kind = kind if kind.holds_images else ZIP
        if len(source.containers) >= MAX_NESTING:
            raise ImageError(f"archives are nested past the limit of {MAX_NESTING} deep")
        yield from self._opened(
            self._kept(source, file) if self.spool else source, kind, file, beside
        )
        is_zip = kind.signature is ZIP.signature or (kind is PYTORCH and ZIP.signature(head))
        if as_zip and not is_zip and as_zip not in self.zips:
            yield Unreadable(source.path, also("zip"))
        elif tars.is_tar(head) and (kind is not TAR or compressed.is_compressed(head)):
            yield Unreadable(source.path, also("compressed" if kind is TAR else "tar"))
        self.zips += [as_zip] if as_zip else []

    def _opened(self, source: Source, kind: Kind, file: BinaryIO, beside: _Find) -> Iterator[Entry]:
        if self.spool:
            yield Skipped(source.path, ARCHIVE, source, kind.name)
        name, sibling = source.relative.rpartition("/")[2], partial(_sibling, beside)
        container = Container(
            name, source.file, file, self.options, self.spend, sibling, self.walked
        )
        try:
            if not kind.read:
                raise ImageError(kind.refusal)
            file.seek(0)
            listed = self._rows if kind.role == "store" else self._members
            yield from listed(source, kind, container)
        except _PastLimit as error:
            if source.containers:  # so that a copy does not take this one for whole
                yield Unreadable(source.path, str(error))
            raise
        except ImageError as error:
            yield Unreadable(source.path, str(error))
        except ImportError as error:
            advice = install_advice(kind.extra)
            yield Unreadable(source.path, f"{kind.name} needs {error.name}; {advice}")
        except _FAILURES as error:
            what = kind.name if kind.role == "store" else "archive"
            yield Unreadable(source.path, f"truncated or damaged {what}: {cause(error)}")

    def _rows(self, store: Source, kind: Kind, container: Container) -> Iterator[Entry]:
        rows = cast(Iterator[Row | Fault], cast(Reader, kind.read)(container))
        first = next(rows, None)
        if first is None or self.spool:
            reason = ARRAYS if first else NOT_AN_IMAGE
            yield Skipped(store.path, reason, store if store.content else None, kind.name)
        path, relative = store.path + INSIDE, store.relative + INSIDE
        around, spool = (*store.containers, store.relative), self.spool
        for row in itertools.chain([first] if first else [], rows):
            if isinstance(row, Fault):
                yield Unreadable(path + row.name, row.reason)
                continue
            name, content, labels, split, said = row
            if spool and spool.rows and type(content) is bytes:
                content = spool.keep([content])
            label, also = (labels[0], ()) if len(labels) == 1 else (None, labels)
            place = relative + (name if _PLAIN_NAME(name) else safe_relative(name))
            said = said and said.read_from(path + name)
            about = around, also, split, kind.name, b"", said
            yield Source(path + name, place, content, label, *about)

    def _members(self, archive: Source, kind: Kind, container: Container) -> Iterator[Entry]:
        find = lru_cache(maxsize=8)(_Finder(kind, container))
        for item in cast(Reader, kind.read)(container):
            source = _inside(archive, item.name)
            try:
                if isinstance(item, Member):
                    yield from self._member(source, item, find)
                elif isinstance(item, Fault):
                    raise ImageError(item.reason)
                elif kind_of(item.name.rpartition("/")[2]) is IMAGE:
                    raise ImageError("a device, or a link to a file that is not in the archive")
                else:
                    yield Skipped(source.path, NOT_AN_IMAGE, None, SPECIAL)
            except _PastLimit:
                raise
            except ImageError as error:
                yield Unreadable(source.path, str(error))

    def _member(self, source: Source, member: Member, find: _Find) -> Iterator[Entry]:
        folder, slash, name = member.name.rpartition("/")
        source, blocks = source._replace(content=member.place or b""), iter(member.blocks)
        if (kind := kind_of(name)) is not IMAGE:
            first = next(blocks, b"")
            kind, blocks = kind_of(name, first[:SNIFF_BYTES]), itertools.chain([first], blocks)
        if kind is IMAGE:
            check_length(member.size)
            self.spend(member.size if member.place else 0)
            yield source if member.place else source._replace(content=self._keep(_bounded(blocks)))
        else:
            with _copied(source.path, blocks) as file:
                yield from self.entries(
                    source, kind, file, lambda n: find(posixpath.normpath(folder + slash + n))
                )

    def _kept(self, source: Source, file: BinaryIO) -> Source:
        """With a place where its bytes can be had after `file` is closed."""
        if source.content:
            return source
        size = file.seek(0, os.SEEK_END)
        file.seek(0)
        return source._replace(content=self._keep(blocks_of(file, size)))

    def _keep(self, blocks: Iterable[bytes]) -> Content:
        return self.spool.keep(blocks) if self.spool else b"".join(blocks)


@contextmanager
def _copied(path: str, blocks: Iterable[bytes]) -> Iterator[BinaryIO]:
    with tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES) as copy:
        for block in blocks:
            try:
                copy.write(block)
            except OSError as error:
                raise VbdError(
                    f"cannot unpack {path} to a temporary file: {error.strerror}. "
                    "Set TMPDIR to a folder with room."
                ) from None
        yield cast(BinaryIO, copy)


def _inside(archive: Source, name: str) -> Source:
    path, relative = name.removeprefix("./"), safe_relative(name)
    around = (*archive.containers, archive.relative)
    return Source(archive.path + INSIDE + path, around[-1] + INSIDE + relative, b"", None, around)


def _sibling(find: _Find, name: str) -> bytes | None:
    for suffix in ("", *compressed.SUFFIXES):
        if (data := find(name + suffix)) is not None:
            if compressed.is_compressed(data):
                data = compressed.decompressed(io.BytesIO(data)).read(MAX_FILE_BYTES + 1)
            check_length(len(data))
            return data
    return None


def _on_disk(folder: str, name: str) -> bytes | None:
    path = os.path.join(folder, name)
    return Source(path, name, path).read() if os.path.isfile(path) else None


@dataclass
class _Finder:
    """Gets a member by a pass of its own. After one pass in vain, it knows which are there."""

    kind: Kind
    archive: Container
    names: Ledger | None = None

    def __call__(self, name: str) -> bytes | None:
        if (self.names is None or name in self.names) and (data := self._pass(name)) is not None:
            return data
        # What lies alone in a compressed file has that file's siblings.
        alone = self.kind is COMPRESSED and not self.archive.name.lower().endswith(tars.SUFFIXES)
        return self.archive.sibling(name) if alone else None

    def _pass(self, name: str) -> bytes | None:
        at, names = self.archive.file.tell(), Ledger()
        self.archive.file.seek(0)
        try:
            with suppress(*_FAILURES):  # the main pass will meet it too
                for item in cast(Reader, self.kind.read)(self.archive):
                    names.add(here := posixpath.normpath(item.name))
                    if isinstance(item, Member) and here == name:
                        return b"".join(_bounded(item.blocks))
        finally:
            self.archive.file.seek(at)
        self.names = names
        return None


def _bounded(blocks: Iterable[bytes]) -> Iterator[bytes]:
    size = 0
    for block in blocks:
        size += len(block)
        check_length(size)
        yield block
