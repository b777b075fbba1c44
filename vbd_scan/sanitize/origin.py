"""Paths that lead to the original's folder, turned into paths in the copy."""

import json
import os
import posixpath
import re
from contextlib import suppress
from pathlib import Path

from vbd_scan.datasets.layouts.tables.text import encoded, encoding_of, open_text
from vbd_scan.datasets.sources import Source
from vbd_scan.imaging.headers import named_like_image

_EDGE = r"[\w.~+@-]"  # would go on with a folder's name


class Origin:
    """Of the folder around a file that is given alone, only the images are the dataset's."""

    def __init__(self, given: str, copy: Path) -> None:
        self.is_whole = os.path.isdir(given)
        folder = given if self.is_whole else os.path.dirname(given) or "."
        self.folder, self._copy = os.path.abspath(folder), os.path.abspath(copy)
        self._ways = {self.folder, os.path.realpath(folder)} - {os.path.abspath(os.sep)}
        self._name = os.path.basename(self.folder)

    def is_named_in(self, data: bytes) -> bool:
        """Quickly, and so also where it only looks like that."""
        names = {os.path.basename(way) for way in self._ways}
        spelt = (text for name in names for text in (name, json.dumps(name)[1:-1]))
        return b"\0" in data[:4] or any(os.fsencode(text) in data for text in spelt)

    def repointed(self, text: str, holder: Source) -> str:
        """Absolute paths, and those that climb out of the folder and back into it."""
        ways = dict.fromkeys(self._ways, self._copy)
        if not holder.containers:
            ways["../" * (holder.relative.count("/") + 1) + self._name] = self._copy
        for old, new in list(ways.items()):
            ways[old.replace(os.sep, "/")] = new.replace(os.sep, "/")
            if holder.relative.endswith((".json", ".jsonl")):
                old, new = json.dumps(old)[1:-1], json.dumps(new)[1:-1]
                ways |= {old: new, old.replace("/", "\\/"): new}
        longest = "|".join(map(re.escape, sorted(ways, key=len, reverse=True)))
        pattern = rf"(?<!{_EDGE})(?<!\.\./)(?:{longest})(?!{_EDGE})"
        return re.sub(pattern, lambda found: ways[found[0]], text) if ways else text

    def of_cell(self, text: str, holder: Source) -> str:
        """A store's cell. An image outside the folder is not copied, so its path must hold."""
        if text.startswith("..") and named_like_image(text) and holder.file:
            place = os.path.abspath(os.path.join(os.path.dirname(holder.file), text))
            if os.path.isfile(place) and not place.startswith(self.folder + os.sep):
                return place
        is_ours = (self.is_whole or named_like_image(text)) and self.is_named_in(os.fsencode(text))
        return self.repointed(text, holder) if is_ours else text

    def of_text(self, source: Source) -> bytes | None:
        """A text file's new bytes, if it needs any."""
        with open_text(source, encoding := encoding_of(source)) as file:
            old = file.read()
        new = self.repointed(old, source)
        if source.relative.endswith((".yaml", ".yml")) and not source.containers:
            new = self._with_yolo_root(new, source)
        return None if new == old else encoded(new, encoding)

    def _with_yolo_root(self, text: str, source: Source) -> str:
        """Ultralytics' `path` may start from a folder of datasets, or be another machine's."""
        import yaml

        with suppress(
            yaml.YAMLError, TypeError, ValueError, KeyError, AttributeError, RecursionError
        ):
            fields = {key.value: node for key, node in yaml.compose(text, yaml.BaseLoader).value}
            node, folder = fields["path"], posixpath.dirname(source.relative)
            own = posixpath.basename(folder) or self._name
            is_ours = posixpath.basename(node.value.replace("\\", "/").rstrip("/")) == own
            inner = os.path.join(self.folder, folder, node.value)
            within = (
                not os.path.isabs(node.value) and ".." not in node.value and os.path.isdir(inner)
            )
            if "train" in fields and is_ours and not within and self._copy not in node.value:
                new = json.dumps(
                    os.path.normpath(os.path.join(self._copy, folder)), ensure_ascii=False
                )
                return text[: node.start_mark.index] + new + text[node.end_mark.index :]
        return text
