"""Which files a manifest's rows name, on disk or in the archive that holds the manifest."""

import itertools
import os
import posixpath
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from vbd_scan.datasets.layouts.tables import Row, Table, from_code_page
from vbd_scan.imaging.headers import named_like_image

# A table with such a name is meant as the dataset's labels; any other may be a stray.
USUAL_STEMS = ("metadata", "labels", "manifest", "annotations", "train", "val", "valid", "test")
_IMAGE_FOLDERS = ("images", "img", "imgs", "data", "train")  # where bare file names often lie
_OMITTED_SUFFIXES = (".jpg", ".png", ".jpeg", ".JPEG", ".tif")
_SAMPLE_ROWS = 50  # rows tried against each folder

Exists = Callable[[str], bool]


def place_of(path: str) -> str:
    """One spelling for a path on disk or in an archive, by which rows and files are matched."""
    return os.path.abspath(path).replace(os.sep, "/")


@dataclass(frozen=True)
class Manifest:
    """A table, and the folder that its paths start from."""

    table: Table
    home: str  # the `place_of` the table's folder
    base: str
    suffix: str
    exists: Exists

    def rows(self) -> Iterator[tuple[Row, str | None]]:
        """Each row, and the `place_of` its file; None where there is no such file."""
        for row in self.table.rows():
            place = self.find(row.path)
            if place or row.label or named_like_image(row.path):  # not a total or a footnote
                yield row, place

    def find(self, written: str) -> str | None:
        for spelling in _spellings(written):
            place = self.expected(spelling)
            if self.exists(place):
                return place
        return None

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


def locate(table: Table, exists: Exists) -> Manifest:
    """Paths start at the table's folder, unless more rows are found from a usual other one."""
    folder, name = posixpath.split(place_of(table.source.path))
    sample = [row.path for row in itertools.islice(table.rows(), _SAMPLE_ROWS)]
    inner = (name.rpartition(".")[0], f"{table.stem}_images", *_IMAGE_FOLDERS)
    bases = [folder, *(posixpath.join(folder, name) for name in inner)]
    bases.append(posixpath.dirname(folder))
    best, most = Manifest(table, folder, folder, "", exists), 0
    for suffix, base in itertools.product(("", *_OMITTED_SUFFIXES), bases):
        manifest = Manifest(table, folder, base, suffix, exists)
        found = sum(manifest.find(path) is not None for path in sample)
        if found > most:
            best, most = manifest, found
        if 2 * most > len(sample):
            break
    return best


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
