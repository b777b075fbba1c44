"""The files in which Hugging Face's `datasets` counts a set's rows and lists its shards.

`load_dataset` refuses a set whose counts are wrong.
"""

import hashlib
import json
import posixpath
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from vbd_scan.datasets.sources import Source
from vbd_scan.datasets.sources.readers.stores.features import FRONT_MATTER
from vbd_scan.errors import ImageError

_MALFORMED = (ImageError, ValueError, TypeError, LookupError, AttributeError, RecursionError)
_SPLIT_WORDS = {"validation": "validation|valid|val|dev", "test": "test|testing|eval"}


class Shard(NamedTuple):
    place: str
    rows: int
    gone: int | None  # rows. None where it is left out whole

    @property
    def kept(self) -> int:
        return 0 if self.gone is None else self.rows - self.gone


def corrected(files: Mapping[str, Source], shards: Sequence[Shard]) -> dict[str, bytes]:
    """The new bytes of the files that need them, by place. Empty for one that cannot be kept."""
    if all(shard.gone == 0 for shard in shards):
        return {}
    found = {}
    for place, source in files.items():
        folder, name = posixpath.split(place)
        below = _below(folder, shards)
        if name == "dataset_info.json" and below:  # each split's own lists the others too
            saved = _saved_split(files.get(posixpath.join(folder, "state.json")))
            around = _below(posixpath.dirname(folder), shards) if folder else []
            with suppress(*_MALFORMED):
                about = json.loads(source.read())
                if _recount(about, below, saved, around):
                    found[place] = _as_json(about)
        elif any(shard.gone != 0 for shard in below):
            with suppress(*_MALFORMED):
                if (new := _corrected(name, source, below)) is not None:
                    found[place] = new
    return found


def _corrected(name: str, source: Source, shards: list[Shard]) -> bytes | None:
    if name == "README.md":
        return _card(source.read().decode(errors="surrogateescape"), shards)
    if name == "state.json":
        state = json.loads(source.read())
        gone = {shard.place for shard in shards if shard.gone is None}
        state["_data_files"] = [f for f in state["_data_files"] if f["filename"] not in gone]
        # Under the old fingerprint, `map` would load what it cached from the poisoned set.
        new = hashlib.sha256(repr((state["_fingerprint"], shards)).encode())
        return _as_json(state | {"_fingerprint": new.hexdigest()[:16]})
    if name == "dataset_infos.json":
        configs = json.loads(source.read())
        edits = [_recount(about, _of_config(c, shards), "", []) for c, about in configs.items()]
        return _as_json(configs) if any(edits) else None
    return b"" if name == "_metadata" else None  # Spark's index of row groups is optional


def _below(folder: str, shards: Sequence[Shard]) -> list[Shard]:
    """With their places from that folder. What `map` cached beside them is not the set's."""
    start = posixpath.join(folder, "")
    return [
        shard._replace(place=shard.place[len(start) :])
        for shard in shards
        if shard.place.startswith(start)
        and not posixpath.basename(shard.place).startswith("cache-")
    ]


def _saved_split(state: Source | None) -> str:
    with suppress(*_MALFORMED):
        return str(json.loads(state.read())["_split"] or "") if state else ""
    return ""


def _recount(about: Any, shards: list[Shard], saved: str, around: list[Shard]) -> bool:
    splits, changed = about["splits"], False
    for name, split in splits.items():
        own = shards if name == saved else _of_split(name, shards) or _of_split(name, around)
        own = own or (shards if len(splits) == 1 else [])
        if any(shard.gone != 0 for shard in own):
            split["num_examples"], changed = sum(shard.kept for shard in own), True
            if split.get("shard_lengths"):
                split["shard_lengths"] = [s.kept for s in sorted(own) if s.gone is not None]
    return changed


def _of_config(name: str, shards: list[Shard]) -> list[Shard]:
    return [shard for shard in shards if name in shard.place.split("/")[:-1]] or shards


def _of_split(name: str, shards: list[Shard]) -> list[Shard]:
    for edge in ("[-/.]", "[-/._0-9]"):  # `train_small` is `train` only where nothing else is
        pattern = re.compile(f"(^|{edge})({_SPLIT_WORDS.get(name, re.escape(name))}){edge}")
        if found := [shard for shard in shards if pattern.search(shard.place)]:
            return found
    return []


def _card(text: str, shards: list[Shard]) -> bytes | None:
    """A README with only the numbers in its front matter changed."""
    import yaml

    if not (front := FRONT_MATTER.match(text)):
        return None
    try:
        top, values = yaml.compose(front[1], yaml.BaseLoader), yaml.load(front[1], yaml.BaseLoader)
    except yaml.YAMLError:
        return None
    changes = {}
    for config in map(_fields, _items(_fields(top)["dataset_info"])):
        name = config["config_name"].value if "config_name" in config else "default"
        splits = list(map(_fields, _items(config["splits"]))) if "splits" in config else []
        for split in splits:
            globs = list(_globs(values, name, split["name"].value))
            own = [s for s in shards if any(fnmatchcase(s.place, glob) for glob in globs)]
            own = own or _of_split(split["name"].value, _of_config(name, shards))
            own = own or (_of_config(name, shards) if len(splits) == 1 else [])
            if "num_examples" in split and any(shard.gone != 0 for shard in own):
                node = split["num_examples"]
                changes[node.start_mark.index, node.end_mark.index] = sum(s.kept for s in own)
    for (start, end), number in sorted(changes.items(), reverse=True):
        text = f"{text[: front.start(1) + start]}{number}{text[front.start(1) + end :]}"
    return text.encode(errors="surrogateescape") if changes else None


def _globs(card: Any, config: str, split: str) -> Iterator[str]:
    """The files of a split, where the card lists them."""
    for entry in card.get("configs") or ():
        files = entry.get("data_files") if entry.get("config_name") == config else None
        for listed in files if isinstance(files, list) else ():
            if isinstance(listed, dict) and listed.get("split") == split:
                yield from [listed["path"]] if isinstance(listed["path"], str) else listed["path"]


def _fields(node: Any) -> dict[str, Any]:
    return {key.value: value for key, value in node.value}


def _items(node: Any) -> list[Any]:
    return list(node.value) if node.id == "sequence" else [node]


def _as_json(value: Any) -> bytes:
    return json.dumps(value, indent=2).encode()
