"""What is this file? A new format is a module in `readers` and a row in `KINDS`."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from vbd_scan.datasets.sources.readers import Reader, arrays, compressed, tars, zips
from vbd_scan.imaging.headers import image_format, named_like_image


@dataclass(frozen=True)
class Kind:
    """An archive holds files, and a store rows of images. With no `read`, it cannot be opened."""

    name: str
    role: Literal["image", "archive", "store", "table", "other"]
    suffixes: tuple[str, ...] = ()  # in lower case
    signature: Callable[[bytes], object] = lambda head: False  # of a file's first `SNIFF_BYTES`
    read: Reader | None = None
    extra: str = ""  # the package's extra that brings a library which `read` imports

    @property
    def holds_images(self) -> bool:
        return self.role in ("image", "archive", "store")


def _starts(pattern: bytes) -> Callable[[bytes], object]:
    return re.compile(pattern, re.DOTALL).match


IMAGE, OTHER = Kind("image", "image"), Kind("other", "other")
TABLE = Kind("table", "table", (".csv", ".tsv", ".jsonl", ".ndjson"))
TAR = Kind("tar", "archive", tars.SUFFIXES, tars.is_tar, tars.read)
COMPRESSED = Kind("compressed", "archive", (), compressed.is_compressed, compressed.read)
ZIP = Kind("zip", "archive", (".zip",), _starts(rb"PK\x03\x04|PK\x05\x06"), zips.read)
KINDS = (
    TAR,
    COMPRESSED,
    ZIP,
    Kind("7z", "archive", (".7z",), _starts(rb"7z\xbc\xaf\x27\x1c")),
    Kind("RAR", "archive", (".rar",), _starts(rb"Rar!\x1a\x07")),
    Kind("zstd", "archive", (".tar.zst",), _starts(rb"\x28\xb5\x2f\xfd")),
    Kind("LZ4", "archive", (".tar.lz4",), _starts(rb"\x04\x22\x4d\x18")),
    Kind("lzip", "archive", (".tar.lz",), _starts(rb"LZIP\x01")),
    Kind("Unix compress", "archive", (".tar.z",), _starts(rb"\x1f\x9d\x90")),
    Kind("Cabinet", "archive", (), _starts(rb"MSCF\0\0\0\0")),
    Kind(".npz arrays", "store", (".npz",), ZIP.signature, arrays.read),
    Kind(".npy array", "store", (".npy",)),
    Kind("Parquet", "store", (".parquet",)),
    Kind("Arrow", "store", (".arrow",)),
    Kind("HDF5", "store", (".h5", ".hdf5")),
    Kind("pickle", "store", (".pkl", ".pickle")),
    Kind("IDX", "store", ("-ubyte",)),
    Kind("other store", "store", (".tfrecord", ".tfrecords", ".mdb", ".rec", ".mat", ".beton")),
    TABLE,
)


def kind_of(name: str, head: bytes = b"") -> Kind:
    """The kind of a file with this name and these first bytes.

    Content outranks the name, which chooses only among kinds that start alike, or where none fits.
    """
    if named_like_image(name) or image_format(head):
        return IMAGE
    lower = "" if name.startswith("._") else name.lower()  # macOS's side files
    signed = [kind for kind in KINDS if kind.signature(head)] if head else []
    named = (kind for kind in signed or KINDS if lower.endswith(kind.suffixes))
    return next(named, signed[0] if signed else OTHER)


def container_stem(name: str) -> str:
    """`cat` for `cat.tar.gz`."""
    lengths = [len(suffix) for suffix in kind_of(name).suffixes if name.lower().endswith(suffix)]
    return name[: len(name) - max(lengths, default=0)]
