"""What is this file? A new format is a module in `readers` and a row in `KINDS`."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

from vbd_scan.datasets.sources.readers import Reader, compressed, tars, zips
from vbd_scan.datasets.sources.readers.stores import Format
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
    way_out: str = ""  # for one that has no `read`, if it is not the usual
    min_bytes: int = 0  # for one with no signature: a shorter file only has its suffix

    @property
    def holds_images(self) -> bool:
        return self.role in ("image", "archive", "store")

    @property
    def refusal(self) -> str:
        """Why a container with no `read` is an error."""
        if self.role == "archive":
            return f"{self.name} archives are not read; unpack it first"
        return self.way_out or f"{self.name} files are not read; save the images as files"


def _starts(pattern: bytes) -> Callable[[bytes], object]:
    """Compiled at first use, which a scan of plain images never comes to."""
    return partial(re.match, pattern, flags=re.DOTALL)


def _is_tfrecord(head: bytes) -> bool:
    """A record starts with its length and that length's masked CRC-32C. Shards have no suffix."""
    if head[4:8] != b"\0\0\0\0":
        return False
    crc = 0xFFFFFFFF
    for byte in head[:8]:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0x82F63B78 if crc & 1 else 0)
    crc ^= 0xFFFFFFFF
    return head[8:12] == ((crc >> 15 | crc << 17) + 0xA282EAD8 & 0xFFFFFFFF).to_bytes(4, "little")


IMAGE, OTHER = Kind("image", "image"), Kind("other", "other")
TABLE = Kind("table", "table", (".csv", ".tsv", ".jsonl", ".ndjson"))
LIST = Kind("list", "table", (".txt", ".lst", ".json"))  # mostly plain text, so not among `KINDS`
TAR = Kind("tar", "archive", tars.SUFFIXES, tars.is_tar, tars.read)
COMPRESSED = Kind("compressed", "archive", (), compressed.is_compressed, compressed.read)
ZIP = Kind("zip", "archive", (".zip",), _starts(rb"PK\x03\x04|PK\x05\x06"), zips.read)
# PyTorch pads each header with a field `FB`. Before 1.6 it wrote a magic number as a pickle.
_SAVED_BY_TORCH = _starts(rb"PK\x03\x04.{26}[^/]*/data\.pklFB|\x80\x02\x8a\nl\xfc\x9cF\xf9")
PYTORCH = Kind("PyTorch", "store", (".pt", ".pth", ".ckpt"), _SAVED_BY_TORCH, Format("pytorch"))
LABELME = Kind("LabelMe", "store", read=Format("labelme"))  # known by more than its first bytes
POINTERS = (
    Kind(
        "Git LFS pointer",
        "store",
        signature=_starts(rb"version https://(?:git-lfs|hawser)\.github\.com/spec/"),
        way_out="a Git LFS pointer, not the file; fetch it with: git lfs pull",
    ),
    Kind(
        "git-annex pointer",
        "store",
        signature=_starts(rb"/annex/objects/"),
        way_out="a git-annex pointer, not the file; fetch it with: git annex get",
    ),
)
_VIDEOS = (".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".mpg", ".mpeg", ".wmv", ".flv")
KINDS = (
    TAR,
    COMPRESSED,
    ZIP,
    Kind("7z", "archive", (".7z",), _starts(rb"7z\xbc\xaf\x27\x1c")),
    Kind("RAR", "archive", (".rar",), _starts(rb"Rar!\x1a\x07")),
    Kind("zstd", "archive", (".zst", ".tzst"), _starts(rb"\x28\xb5\x2f\xfd|[P-_]\x2a\x4d\x18")),
    Kind("LZ4", "archive", (".lz4",), _starts(rb"\x04\x22\x4d\x18|\x02\x21\x4c\x18")),
    Kind("lzip", "archive", (".lz",), _starts(rb"LZIP[\0\x01]")),
    Kind("Unix compress", "archive", (".tar.z",), _starts(rb"\x1f[\x9d\x9e\x1e\xa0]")),
    Kind("lzop", "archive", (".lzo",), _starts(rb"\x89LZO\0")),
    Kind("Brotli", "archive", (".br",)),
    Kind("cpio", "archive", (".cpio",), _starts(rb"07070[127][0-9A-Fa-f]{70}|\xc7\x71.{24}\w")),
    Kind("ar", "archive", (".deb",), _starts(rb"!<arch>\n")),
    Kind("Disk image", "archive", (".iso", ".dmg", ".wim", ".sqsh"), _starts(rb"hsqs|MSWIM\0")),
    Kind("Split", "archive", (".z01", ".001"), _starts(rb"PK\x07\x08PK|PK00PK")),
    Kind("Cabinet", "archive", (), _starts(rb"MSCF\0\0\0\0")),
    Kind(".npz arrays", "store", (".npz",), ZIP.signature, Format("npz")),
    Kind(".npy array", "store", (".npy",), _starts(rb"\x93NUMPY"), Format("npy")),
    Kind(
        "Parquet",
        "store",
        (".parquet", ".parq"),
        _starts(rb"PAR[1E]"),
        Format("parquet", "pyarrow", is_table=True),
        "parquet",
    ),
    Kind(
        "Arrow",
        "store",
        (".arrow", ".arrows", ".feather"),
        _starts(rb"ARROW1|\xff{4}...\0[\x04-\x20]\0\0\0"),
        Format("arrow", "pyarrow", is_table=True),
        "parquet",
    ),
    Kind(
        "HDF5",
        "store",
        (".h5", ".hdf5", ".hdf"),
        _starts(rb"\x89HDF\r\n\x1a\n|MATLAB 7\.3 MAT"),
        Format("hdf5", "h5py"),
        "hdf5",
    ),
    Kind(
        "pickle",
        "store",
        (".pkl", ".pickle"),
        _starts(rb"\x80[\x02-\x05][]}(c\x95]|\([dl]p[01]\n"),
        Format("pickles"),
    ),
    Kind(
        "IDX",
        "store",
        ("-ubyte", "_ubyte"),
        _starts(rb"\0\0[\x08\x09\x0b-\x0e][\x01-\x04]\0"),
        Format("idx"),
    ),
    Kind("CIFAR binary", "store", (".bin",), read=Format("cifar"), min_bytes=3073),
    Kind("TFRecord", "store", (".tfrecord", ".tfrecords", ".tfrec"), _is_tfrecord),
    Kind("ArrayRecord", "store", (".array_record", ".riegeli")),
    Kind("LMDB", "store", (".mdb", ".lmdb"), _starts(rb".{16}\xde\xc0\xef\xbe")),
    Kind("LevelDB", "store", (".ldb", ".sst")),
    Kind("SQLite", "store", (".sqlite", ".sqlite3"), _starts(rb"SQLite format 3\0")),
    Kind("RecordIO", "store", (".rec",), _starts(rb"\x0a\x23\xd7\xce")),
    PYTORCH,
    LABELME,
    Kind("Torch7", "store", (".t7",)),
    Kind("safetensors", "store", (".safetensors",), read=Format("safetensors")),
    Kind("MATLAB", "store", (".mat",), _starts(rb"MATLAB 5\.0 MAT"), Format("matlab")),
    Kind("FFCV", "store", (".beton",)),
    Kind("Mosaic", "store", (".mds",)),
    Kind("Lance", "store", (".lance",)),
    Kind("Zarr", "store", (".zarray", "zarr.json")),
    Kind("Avro", "store", (".avro",), _starts(rb"Obj\x01")),
    Kind("ORC", "store", (".orc",)),
    Kind("MessagePack", "store", (".msgpack",)),
    Kind("joblib", "store", (".joblib",)),
    Kind("R data", "store", (".rds", ".rdata", ".rda"), _starts(rb"RD[XA][23]\n")),
    Kind("NetCDF", "store", (".nc",), _starts(rb"CDF[\x01\x02\x05]")),
    Kind("FITS", "store", (".fits",), _starts(rb"SIMPLE  = ")),
    Kind("Volume", "store", (".nii", ".nrrd", ".mha"), _starts(rb"NRRD000|.{344}n[+i]1\0")),
    Kind("Video", "store", _VIDEOS, _starts(rb"....ftyp(?!M4A)|RIFF....AVI |\x1a\x45\xdf\xa3")),
    Kind("Encrypted", "archive", (".gpg", ".age", ".enc"), _starts(rb"Salted__|age-encryption")),
    *POINTERS,
    Kind("PDF", "other", (), _starts(rb"%PDF-")),
    Kind("sound", "other", (), _starts(rb"RIFF....WAVE|fLaC|ID3[\2-\4]|OggS\0|....ftypM4A")),
    Kind("font", "other", (), _starts(rb"wOF[F2]|OTTO\0|\0\x01\0\0\0..{6}[A-Z]{2}")),
    Kind("model", "other", (".onnx",)),
    TABLE,
)
ARRAY_STORES = {k.name for k in KINDS if isinstance(k.read, Format) and not k.read.is_table}
ARRAY_STORES.remove(LABELME.name)


def kind_of(name: str, head: bytes = b"") -> Kind:
    """The kind of a file with this name and these first bytes.

    Content outranks the name, which chooses only among kinds that start alike, or where none fits.
    """
    if named_like_image(name) or image_format(head):
        return IMAGE
    lower = "" if name.startswith("._") else name.lower()  # macOS's side files
    signed = [kind for kind in KINDS if kind.signature(head)] if head else []
    if ZIP in signed and (PYTORCH in signed or lower.endswith(PYTORCH.suffixes)):
        return PYTORCH
    named = (kind for kind in signed or KINDS if lower.endswith(kind.suffixes))
    return next(named, signed[0] if signed else OTHER)


def container_stem(name: str) -> str:
    """`cat` for `cat.tar.gz`."""
    lengths = [len(suffix) for suffix in kind_of(name).suffixes if name.lower().endswith(suffix)]
    return name[: len(name) - max(lengths, default=0)]
