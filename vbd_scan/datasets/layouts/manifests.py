"""Which files a manifest's rows name, on disk or in the archive that holds the manifest."""

import itertools
import os
import posixpath
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from urllib.parse import unquote

from vbd_scan.datasets.column_names import from_code_page
from vbd_scan.datasets.layouts.folder_names import TABLE_FOLDERS, is_companion, is_hidden
from vbd_scan.datasets.layouts.tables import Row, Table, TableError, is_loose, named_like_listing
from vbd_scan.datasets.layouts.tables.cells import is_image_name
from vbd_scan.datasets.sources.entries import INSIDE, LONE_IMAGE, Unreadable
from vbd_scan.datasets.sources.ledger import Ledger
from vbd_scan.datasets.sources.split_names import HELD_OUT, TRAIN, name_words
from vbd_scan.imaging.headers import named_like_image

_IMAGE_FOLDERS = ("images", "img", "imgs", "data", "train")  # where bare file names often lie
_OMITTED_SUFFIXES = (".jpg", ".png", ".jpeg", ".JPEG", ".tif")
_SAMPLE_ROWS = 50  # rows tried against each folder
_MOST_NAMESAKES = 64  # files of one name that are told apart by their folders
_UPLOAD_PREFIX = re.compile(r"\A[0-9a-f]{8}-")  # Label Studio gives one to each file that it takes

Exists = Callable[[str], bool]


def place_of(path: str) -> str:
    """One spelling for a path on disk or in an archive, by which rows and files are matched."""
    if path.endswith(LONE_IMAGE):
        path = path.rpartition(INSIDE)[0]
    return os.path.abspath(path).replace(os.sep, "/")


@dataclass(frozen=True)
class Manifest:
    """A table, and the folder that its paths start from."""

    table: Table
    home: str  # the `place_of` the table's folder
    base: str
    suffix: str
    exists: Exists
    by_name: Ledger | None = None  # the places of each file name, where paths lead nowhere

    def rows(self) -> Iterator[tuple[Row, str | None]]:
        """Each row, and the `place_of` its file; None where there is no such file."""
        for row in self.table.rows():
            place = self.find(row.path)
            is_id = not self.table.labelling.place and any(map(str.isdigit, row.path))
            if place or row.labels or is_id or named_like_image(row.path):  # not a footnote
                yield row, place

    def find(self, written: str) -> str | None:
        for spelling in _spellings(written):
            place = self.expected(spelling)
            if self.exists(place):
                return place
        stem = self.expected(written.strip()).removesuffix(self.suffix)
        others = (stem + suffix for suffix in ("", *_OMITTED_SUFFIXES) if self.suffix)
        return next(filter(self.exists, others), None) or self._by_its_name(written)

    def _by_its_name(self, written: str) -> str | None:
        """The one file that a path from a server or another machine ends like."""
        if not self.by_name:
            return None
        path = unquote(written.strip().split("?d=")[-1].partition("?")[0]).replace("\\", "/")
        *folders, name = path.split("/")
        places = self.by_name.gathered(_key(name))
        places = places or self.by_name.gathered(_key(_UPLOAD_PREFIX.sub("", name)))
        splits = name_words(self.table.stem) & (TRAIN | HELD_OUT) or TRAIN

        def fit(place: str) -> tuple[bool, int, bool, bool]:
            *around, file = self.relative(place).split("/")
            pairs = zip(reversed(folders), reversed(around), strict=False)
            shared = sum(1 for _ in itertools.takewhile(lambda pair: pair[0] == pair[1], pairs))
            own_split = bool(name_words("/".join(around)) & splits)
            return file == name, shared, not any(map(is_companion, around)), own_split

        best = sorted(places, key=fit)[-2:] if len(places) < _MOST_NAMESAKES else []
        return best[-1] if len(best) == 1 or (best and fit(best[0]) < fit(best[1])) else None

    def check(self) -> None:
        """Raise unless it names a file that exists."""
        path, first = self.table.source.path, next(self.table.rows(), None)
        if first is None:
            raise TableError(f"{path} has a header, but no rows. Add one for each image.")
        if not any(place for _, place in self.rows()):
            raise TableError(
                f"{path} names no file that exists, such as {first.path}. Its paths must start "
                "from its own folder, and cannot lead into an archive."
            )

    def missing(self, row: Row) -> Unreadable:
        return Unreadable(
            self.shown(self.expected(row.path)), f"no such file ({self.table.where(row)})"
        )

    def expected(self, written: str) -> str:
        return posixpath.normpath(posixpath.join(self.base, written + self.suffix))

    def shown(self, place: str) -> str:
        """A place as it is reached from the table's own path."""
        home = os.path.dirname(self.table.source.path)
        return os.path.normpath(os.path.join(home, self.relative(place)))

    def relative(self, place: str) -> str:
        """A place from the table's folder."""
        if place.startswith(self.home + "/"):
            return place[len(self.home) + 1 :]
        return os.path.relpath(place, self.home)


def locate(table: Table, exists: Exists, members: Iterable[str] | None = ()) -> Manifest:
    """Paths start at the table's folder, unless more rows are found from a usual other one.

    Failing that, files are looked for by name below that folder: on disk, or among the places of
    an archive's `members`. With None, they are not.
    """
    folder, name = posixpath.split(place_of(table.source.path))
    sample = [row.path for row in itertools.islice(table.rows(), _SAMPLE_ROWS)]
    splits = sorted(name_words(table.stem) & HELD_OUT)
    inner = (name.rpartition(".")[0], f"{table.stem}_images", *splits, *_IMAGE_FOLDERS)
    bases = [folder, *(posixpath.join(folder, name) for name in inner), posixpath.dirname(folder)]
    suffixes = ("",) if all(map(named_like_image, sample)) else ("", *_OMITTED_SUFFIXES)
    best, most = Manifest(table, folder, folder, "", exists), 0
    for suffix, base in itertools.product(suffixes, bases):
        manifest = Manifest(table, folder, base, suffix, exists)
        found = sum(manifest.find(path) is not None for path in sample)
        if found > most:
            best, most = manifest, found
        if 2 * most > len(sample):
            return best
    # Each image may have a JSON or text file of its own, and none of those is worth a search.
    meant = not is_loose(name) or named_like_listing(name) or any(map(is_image_name, sample))
    if members is None or not sample or not meant:
        return best
    above, name = posixpath.split(folder)
    root = above if name.lower() in TABLE_FOLDERS else folder
    places = members if table.source.containers else _files_below(root)
    searching = Manifest(table, folder, folder, "", exists, _by_name(places, root))
    found = sum(searching.find(path) is not None for path in sample)
    return searching if found > most else best


def _files_below(root: str) -> Iterator[str]:
    for folder, inner, files in os.walk(root):
        inner[:] = [name for name in inner if not is_hidden(name)]
        start = place_of(folder)
        yield from (f"{start}/{name}" for name in files)


def _by_name(places: Iterable[str], root: str) -> Ledger:
    ledger = Ledger()
    for place in places:
        name = posixpath.basename(place)
        if named_like_image(name) and place.startswith(root + "/"):
            for key in {_key(name), _key(_UPLOAD_PREFIX.sub("", name))}:
                if not ledger.add(key, b"") and len(ledger.gathered(key)) >= _MOST_NAMESAKES:
                    continue
                ledger.gather(key, [place])
    return ledger


def _key(name: str) -> str:
    """What a file's name and a bare id share."""
    stem = name.rpartition(".")[0] if named_like_image(name) else name
    return unicodedata.normalize("NFC", from_code_page(stem)).casefold()


def _spellings(written: str) -> Iterator[str]:
    """What a path may stand for. Each guess is checked against the files that are there."""
    yield written
    tidy = written.strip().strip("\ufeff\u200b").replace("\\", "/")
    guesses = [tidy]
    if not tidy.isascii():
        tidy = from_code_page(tidy)
        guesses += [unicodedata.normalize(form, tidy) for form in ("NFC", "NFD")]
        guesses.append(tidy.replace("\xa0", " "))
    stem, suffix = posixpath.splitext(tidy)  # Windows and macOS forgive the wrong letter case
    guesses += [stem + suffix.lower(), stem + suffix.upper(), tidy.lower()]
    yield from (guess for guess in dict.fromkeys(guesses) if guess != written)
