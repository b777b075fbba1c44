"""The files in which Hugging Face's `datasets` counts a set's rows and lists its shards.

`load_dataset` refuses a set whose counts are wrong.
"""

import glob
import hashlib
import itertools
import json
import posixpath
import re
from collections import Counter
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from vbd_scan.datasets.samples import Samples
from vbd_scan.datasets.sources import Source
from vbd_scan.datasets.sources.readers.stores.features import FRONT_MATTER
from vbd_scan.datasets.sources.split_names import HELD_OUT, TRAIN, name_words
from vbd_scan.errors import ImageError

_MALFORMED = (ImageError, ValueError, TypeError, LookupError, AttributeError, RecursionError)
_CARDS = ("README.md", "dataset_info.json", "dataset_infos.json", "state.json", "_metadata")
_SPLIT_WORDS = {"validation": "validation|valid|val|dev", "test": "test|testing|eval"}


class Shard(NamedTuple):
    place: str
    rows: int
    gone: int | None  # rows. None where it is left out whole
    unit: str = "rows"  # what is counted. Image files may be a set's rows in more than one way

    @property
    def kept(self) -> int:
        return 0 if self.gone is None else self.rows - self.gone


def of_files(images: Sequence[Source], samples: Samples, gone: Container[str]) -> list[Shard]:
    """Image files, counted as samples, as photographs and as files. An archive is one shard."""
    rows, lost = Counter[tuple[str, str]](), Counter[tuple[str, str]]()
    for image in images:
        place = image.containers[0] if image.containers else image.relative
        counts = image.path not in samples.parts, samples.is_photograph(image.path), True
        for unit in itertools.compress(("samples", "photographs", "files"), counts):
            rows[place, unit] += 1
            lost[place, unit] += image.path in gone
    return [Shard(place, rows[place, unit], lost[place, unit], unit) for place, unit in rows]


def has_cards(files: Iterable[str]) -> bool:
    return any(posixpath.basename(place) in _CARDS for place in files)


def corrected(files: Mapping[str, Source], shards: Sequence[Shard]) -> dict[str, bytes]:
    """The new bytes of the files that need them, by place. Empty for one that cannot be kept."""
    if all(shard.gone == 0 for shard in shards):
        return {}
    found = {}
    for place, source in files.items():
        folder, name = posixpath.split(place)
        if name not in _CARDS:
            continue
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
            split["num_examples"], changed = _count(split.get("num_examples"), own), True
            stores = sorted(s for s in own if s.unit == "rows" and s.gone is not None)
            if split.get("shard_lengths") and stores:
                split["shard_lengths"] = [shard.kept for shard in stores]
    return changed


def _count(old: object, shards: list[Shard]) -> int:
    """The new count, in the unit that gives the old one."""
    units: dict[str, list[Shard]] = {}
    for shard in shards:
        units.setdefault(shard.unit, []).append(shard)
    fitting = [some for some in units.values() if str(sum(s.rows for s in some)) == str(old)]
    if some := next(iter(fitting), None) or units.get("rows"):
        return sum(shard.kept for shard in some)
    lost = sum(shard.gone or 0 for shard in units.get("listed") or next(iter(units.values())))
    return max(0, int(str(old)) - lost)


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
            own = [s for s in shards if any(fnmatchcase(s.place, one) for one in globs)]
            of_config = _in_data_dir(values, name, shards)
            own = own or _of_split(split["name"].value, of_config)
            own = own or (of_config if len(splits) == 1 else [])
            if "num_examples" in split and any(shard.gone != 0 for shard in own):
                node = split["num_examples"]
                changes[node.start_mark.index, node.end_mark.index] = _count(node.value, own)
    for (start, end), number in sorted(changes.items(), reverse=True):
        text = f"{text[: front.start(1) + start]}{number}{text[front.start(1) + end :]}"
    return text.encode(errors="surrogateescape") if changes else None


def _globs(card: Any, config: str, split: str) -> Iterator[str]:
    """The files of a split, in any of the forms in which a card may list them."""
    for entry in card.get("configs") or ():
        if entry.get("config_name", "default") == config:
            files, folder = entry.get("data_files") or [], entry.get("data_dir", "")
            if isinstance(files, dict):
                files = [{"split": name, "path": path} for name, path in files.items()]
            for listed in files if isinstance(files, list) else [files]:
                listed = listed if isinstance(listed, dict) else {"split": "train", "path": listed}
                paths = [listed["path"]] if isinstance(listed["path"], str) else listed["path"]
                for path in paths if listed.get("split") == split else ():
                    yield posixpath.normpath(posixpath.join(folder, path)).replace("**/", "*")


def _in_data_dir(card: Any, config: str, shards: list[Shard]) -> list[Shard]:
    entries = (entry for entry in card.get("configs") or () if entry.get("config_name") == config)
    folder = posixpath.normpath(next((entry.get("data_dir") for entry in entries), None) or ".")
    return _of_config(config, shards) if folder == "." else _below(folder, shards)


def naming_the_data(places: Sequence[str], card: bytes) -> bytes | None:
    """A card that says which files are the data, where `load_dataset` would take our list for it.

    With no split in any name it goes by the commonest suffix, and JSON Lines wins most ties.
    """
    places = [
        p for p in places if posixpath.basename(p) not in _CARDS and not re.search(r"(^|/)\.", p)
    ]
    suffixes = Counter(part for p in places for part in posixpath.basename(p).split(".")[1:])
    most = max(suffixes.values(), default=0)
    lists = [
        p for p in places if p.endswith(".jsonl") and posixpath.basename(p) != "metadata.jsonl"
    ]
    packed = [p for p in places if p.endswith((".tar", ".tar.gz"))]
    data = lists if len(lists) == most else packed if most == 1 else []
    outranked = data is packed and suffixes.keys() & {"parquet", "arrow", "json", "csv"}
    text = card.decode(errors="surrogateescape")
    front = FRONT_MATTER.match(text)
    if not data or outranked or (front and re.search(r"(?m)^configs:", front[1])):
        return None
    if any(name_words(place) & (TRAIN | HELD_OUT) for place in places):
        return None
    files = json.dumps([glob.escape(place) for place in sorted(data)])
    entry = (
        f"configs:\n- config_name: default\n  data_files:\n  - split: train\n    path: {files}\n"
    )
    new = (
        text[: front.end(1)] + entry + text[front.end(1) :] if front else f"---\n{entry}---\n{text}"
    )
    return new.encode(errors="surrogateescape")


def _fields(node: Any) -> dict[str, Any]:
    return {key.value: value for key, value in node.value}


def _items(node: Any) -> list[Any]:
    return list(node.value) if node.id == "sequence" else [node]


def _as_json(value: Any) -> bytes:
    return json.dumps(value, indent=2).encode()
