"""`manifest.json` to and from a `Manifest`. The dataclasses are the schema."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any, Literal

import msgspec
import numpy as np

from vbd_scan.bundle.faults import Damaged, TooNew
from vbd_scan.bundle.manifest import FORMAT_VERSION, Manifest

# Written only when they say something. A bundle's id is a hash of this text, and verdict files
# are resumed by that id, so a bundle from before these keys must give the text that it always did.
_OPTIONAL = {"kind", "summary", "heat", "witness", "worth_a_look", "label_warnings", "searches"}
_OPTIONAL |= {"searched", "template", "encoder"}


@dataclass(frozen=True)
class _Version:
    format_version: int


@dataclass(frozen=True)
class _Preprocess:
    resize: Literal["area"]


@dataclass(frozen=True)
class _Envelope:
    """The keys of the file that `Manifest` has no field for."""

    preprocess: _Preprocess
    sha256: dict[str, str]


@dataclass(frozen=True)
class _Signature:
    ed25519: bytes  # base64 in the file


def encode(manifest: Manifest, hashes: Mapping[str, str]) -> bytes:
    """The text of `manifest.json`. Keys keep their order, which `Trigger.steps` relies on."""
    fields = _finite(msgspec.to_builtins(manifest, enc_hook=_plain))
    fields["preprocess"]["resize"] = "area"
    for entry in (fields, *fields["triggers"]):
        for key in _OPTIONAL.intersection(entry):
            if not entry[key] or (key, entry[key]) == ("kind", "overlay"):
                del entry[key]
    hashed = dict(sorted(hashes.items()))
    document = {"format_version": manifest.format_version, **fields, "sha256": hashed}
    return json.dumps(document, indent=1).encode("ascii") + b"\n"


def decode(text: bytes) -> tuple[Manifest, dict[str, str]]:
    """The manifest and its members' hashes, with every type checked. Unknown keys are ignored."""
    try:
        # Not msgspec's parser: a class named after a folder may hold bytes that are not UTF-8.
        document = json.loads(
            text.decode(), object_pairs_hook=_unique, parse_float=_number, parse_constant=_number
        )
    except (ValueError, RecursionError) as error:
        raise Damaged(f"its manifest is not valid JSON ({error})") from error
    version = _typed(document, _Version).format_version
    if version > FORMAT_VERSION:
        raise TooNew(version)
    if version < 1:
        raise Damaged(f"there is no format_version {version}")
    manifest = _typed(document, Manifest)
    if version < manifest.format_version:
        raise Damaged(f"it holds a mark or a region, which format {version} cannot")
    return manifest, _typed(document, _Envelope).sha256


def encode_signature(signature: bytes) -> bytes:
    return msgspec.json.encode(_Signature(signature))


def decode_signature(text: bytes) -> bytes:
    try:
        return msgspec.json.decode(text, type=_Signature).ed25519
    except (ValueError, RecursionError, msgspec.DecodeError) as error:
        raise Damaged(f"its signature cannot be read ({error})") from error


def _typed(document: object, kind: type) -> Any:
    try:
        return msgspec.convert(document, kind)
    except (ValueError, OverflowError, msgspec.ValidationError) as error:
        raise Damaged(f"its manifest is wrong ({error})") from error


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Refuse a key given twice: a person reading the file could take the other value."""
    fields = dict(pairs)
    if len(fields) < len(pairs):
        raise ValueError("a key is given twice")
    return fields


def _number(text: str) -> float:
    """Refuse NaN and infinity: as a threshold, either would pass every image as clean."""
    if not math.isfinite(number := float(text)):
        raise ValueError(f"{text[:20]} is not a finite number")
    return number


def _plain(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, PurePath):
        return str(value)
    raise TypeError(f"a manifest cannot hold a {type(value).__name__}")


def _finite(value: Any) -> Any:
    """Spell NaN and infinity as text. Evidence may hold that; a threshold fails its type check."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
