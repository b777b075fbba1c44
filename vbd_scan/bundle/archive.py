"""The zip file. It is written the same way every time, and read as a stranger's."""

import hashlib
import os
import stat
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path

from vbd_scan.atomic import replacing
from vbd_scan.bundle import schema
from vbd_scan.bundle.checks import check_bundle, check_name
from vbd_scan.bundle.faults import Damaged, TooNew
from vbd_scan.bundle.manifest import FORMAT_VERSION, Bundle
from vbd_scan.errors import VbdError
from vbd_scan.text import shortened

MANIFEST = "manifest.json"
SIGNATURE = "signature.json"

MAX_BYTES = 2 << 30  # of all members; protobuf allows no larger graph
MAX_MANIFEST_BYTES = 32 << 20  # 200 triggers take under 1 MB
MAX_MEMBERS = 100_000  # about a dozen a trigger
# Weights and PNGs hardly shrink, so a bundle that unpacks to far more than its size is a bomb.
MAX_EXPANSION = 20
ALWAYS_UNPACKED_BYTES = 64 << 20

MAX_CAUSE = 300  # characters of a refusal, which may quote the bundle

_ZIP_FAULTS = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, UnicodeError)

PathLike = str | os.PathLike[str]


def write_bundle(bundle: Bundle, path: PathLike) -> None:
    """Write `bundle` whole or not at all. Equal bundles give equal bytes."""
    manifest = _manifest_text(bundle)
    members = {MANIFEST: manifest, **bundle.files}
    try:
        check_bundle(Bundle(schema.decode(manifest)[0], bundle.files))
        _check_sizes({name: len(data) for name, data in members.items()})
    except Damaged as fault:
        raise VbdError(f"{path} was not written, as no scanner would read it: {fault}.") from None
    _pack(members, Path(path))


def read_bundle(path: PathLike, public_key: PathLike | None = None) -> Bundle:
    """Read and check a bundle. With `public_key`, it must be signed with that key's other half."""
    return _read(Path(path), None if public_key is None else Path(public_key))[0]


def sign_bundle(path: PathLike, private_key: PathLike, out: PathLike) -> None:
    """Check the bundle at `path`, and write it to `out` with a signature in place of any other."""
    from vbd_scan.bundle import signing

    bundle, manifest = _read(Path(path), None)
    signature = schema.encode_signature(signing.sign(manifest, Path(private_key)))
    _pack({MANIFEST: manifest, SIGNATURE: signature, **bundle.files}, Path(out))


def bundle_id(bundle: Bundle) -> str:
    """A hash of all that a bundle holds. Signing or repacking the file does not change it."""
    return hashlib.sha256(_manifest_text(bundle)).hexdigest()


def _manifest_text(bundle: Bundle) -> bytes:
    hashes = {name: hashlib.sha256(data).hexdigest() for name, data in bundle.files.items()}
    return schema.encode(bundle.manifest, hashes)


def _pack(members: Mapping[str, bytes], path: Path) -> None:
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name in sorted(members, key=lambda name: (name != MANIFEST, name)):
            entry = zipfile.ZipInfo(name)  # dated 1980, whenever it is written
            entry.create_system, entry.external_attr = 3, (stat.S_IFREG | 0o644) << 16
            # Deflating weights saves under a tenth, and would delay every scan's first verdict.
            entry.compress_type = zipfile.ZIP_DEFLATED if name == MANIFEST else zipfile.ZIP_STORED
            archive.writestr(entry, members[name])


def _read(path: Path, public_key: Path | None) -> tuple[Bundle, bytes]:
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise VbdError(f"{path} is not a file. Give the zip file that vbd-train wrote.")
        file = path.open("rb")
    except OSError as error:
        raise VbdError(
            f"Cannot read the bundle {path}: {error.strerror}. Give the file that vbd-train wrote."
        ) from None
    try:
        with file, zipfile.ZipFile(file) as archive:
            entries = _entries(archive, status.st_size)
            text = _member(archive, entries.pop(MANIFEST))
            signed = entries.pop(SIGNATURE, None)
            if public_key is not None:
                _verify(path, text, _member(archive, signed) if signed else None, public_key)
            manifest, hashes = schema.decode(text)
            bundle = Bundle(manifest, _hashed_members(archive, entries, hashes))
        check_bundle(bundle)
    except TooNew as version:
        raise VbdError(
            f"{path} is format {shortened(version, 20)} (its format_version); "
            f"this scanner reads up to {FORMAT_VERSION}. Upgrade vbd."
        ) from None
    except Damaged as fault:
        raise _refusal(path, str(fault)) from None
    except (*_ZIP_FAULTS, OSError, ValueError, OverflowError) as error:
        raise _refusal(path, f"it is not a whole zip file ({error})") from None
    return bundle, text


def _refusal(path: Path, cause: str) -> VbdError:
    cause = shortened(cause, MAX_CAUSE)
    return VbdError(f"{path} is damaged or not a bundle: {cause}. Copy or train it again.")


def _entries(archive: zipfile.ZipFile, file_size: int) -> dict[str, zipfile.ZipInfo]:
    """The archive's files by name, with what they declare checked before any is unpacked."""
    entries: dict[str, zipfile.ZipInfo] = {}
    for entry in archive.infolist():
        name = entry.orig_filename
        if name.endswith("/"):  # zip tools add folders when a bundle is packed again
            check_name(name + "any.png")
            continue
        if name in entries:
            raise Damaged(f"it holds {name} twice")
        if stat.S_IFMT(entry.external_attr >> 16) not in (0, stat.S_IFREG):
            raise Damaged(f"{name} is a link or a device")
        plain = entry.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        if not plain or entry.flag_bits & 1:
            raise Damaged(f"{name} is encrypted, or not compressed by deflate")
        entries[name] = entry
    if MANIFEST not in entries:
        raise Damaged(f"it has no {MANIFEST}")
    sizes = {name: entry.file_size for name, entry in entries.items()}
    _check_sizes(sizes)
    if sum(sizes.values()) > max(ALWAYS_UNPACKED_BYTES, MAX_EXPANSION * file_size):
        raise Damaged(f"it unpacks to over {MAX_EXPANSION} times its size")
    return entries


def _check_sizes(sizes: Mapping[str, int]) -> None:
    if len(sizes) > MAX_MEMBERS:
        raise Damaged(f"it has over {MAX_MEMBERS:,} members")
    if sizes[MANIFEST] > MAX_MANIFEST_BYTES:
        raise Damaged(f"its manifest is larger than {MAX_MANIFEST_BYTES >> 20} MiB")
    if sum(sizes.values()) > MAX_BYTES:
        raise Damaged(f"its members are larger than {MAX_BYTES >> 30} GiB")


def _member(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> bytes:
    with archive.open(entry) as member:
        return member.read(entry.file_size + 1)  # with no size, it would inflate a lie in full


def _hashed_members(
    archive: zipfile.ZipFile, entries: Mapping[str, zipfile.ZipInfo], hashes: Mapping[str, str]
) -> dict[str, bytes]:
    for name in sorted(entries.keys() ^ hashes.keys()):
        check_name(name)
        raise Damaged(f"{name} is missing" if name in hashes else f"{name} has no sha256 hash")
    files = {name: _member(archive, entry) for name, entry in entries.items()}
    for name, data in files.items():
        if hashlib.sha256(data).hexdigest() != hashes[name]:
            raise Damaged(f"{name} does not match its sha256 hash")
    return files


def _verify(path: Path, manifest: bytes, signature: bytes | None, public_key: Path) -> None:
    from vbd_scan.bundle import signing  # most scans have no key, and need not load cryptography

    key = signing.load_public_key(public_key)
    if signature is None:
        raise VbdError(f"{path} is not signed. Ask its maker for a signature (`vbd sign`).")
    if not signing.verifies(manifest, schema.decode_signature(signature), key):
        raise VbdError(
            f"The signature of {path} does not match {public_key}: the bundle was altered, "
            "or signed with another key. Get it again from its maker."
        )
