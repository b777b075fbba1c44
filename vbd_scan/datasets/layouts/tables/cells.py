"""What one cell says: a path, or class names. In JSON it may be a list or an object."""

import ast
import json
import re
import unicodedata
from contextlib import suppress
from typing import Any

from vbd_scan.datasets.column_names import from_code_page
from vbd_scan.datasets.sources.readers.stores.labels import label_text
from vbd_scan.imaging.headers import named_like_image

_WHOLE_NUMBER = re.compile(r"(-?\d+)(?:[.,]0+)?(?:[eE]\+0+)?")
# Where annotation tools keep a class inside an object, the likeliest first.
_LABEL_KEYS = (
    *("label", "labels", "choices", "rectanglelabels", "polygonlabels", "brushlabels"),
    *("keypointlabels", "ellipselabels", "class_name", "class", "category", "categories"),
    *("category_id", "name", "result", "value"),
)
_MAX_DEPTH = 8  # Label Studio's choices lie six deep
_MAX_SPELT_LIST = 1 << 16  # characters of a list that is written out in a CSV cell


def class_key(label: str) -> str:
    """What `cat`, `CAT` and `Cat.` share. One letter keeps its case, as handwriting sets need."""
    if len(label) < 2:
        return label
    return unicodedata.normalize("NFKC", label).casefold().removesuffix(".")


def is_image_name(text: str) -> bool:
    return named_like_image(text.strip()) or named_like_image(text.partition("?")[0])


def paths_in(value: Any, depth: int = 0) -> list[str]:
    if isinstance(value, str):
        return [value] if value.strip() else []
    if depth > _MAX_DEPTH:
        return []
    if isinstance(value, dict):  # Hugging Face's {"bytes": null, "path": "..."}, or a task's data
        named = [text for text in value.values() if isinstance(text, str) and is_image_name(text)]
        return paths_in(value.get("path") or named, depth + 1)
    if isinstance(value, list):
        return [path for item in value for path in paths_in(item, depth + 1)]
    return paths_in(label_text(value))


def names_in(value: Any, separator: str = "", depth: int = 0) -> tuple[str, ...]:
    """The distinct classes of a cell. A row of zeros and ones gives the places of its ones."""
    if isinstance(value, str) and value.lstrip()[:1] in ("[", "{"):
        value = _parsed(value.strip())
    if depth > _MAX_DEPTH:
        return ()
    if isinstance(value, dict):
        key = next((key for key in _LABEL_KEYS if value.get(key) is not None), None)
        return names_in(value[key], "", depth + 1) if key else ()
    if isinstance(value, list):
        if not depth and len(value) > 2 and all(item in (0, 1) for item in value):
            return tuple(str(at) for at, item in enumerate(value) if item)
        names = [name for item in value for name in names_in(item, "", depth + 1)]
    else:
        text = value if isinstance(value, str) else label_text(value)
        names = [class_name(part) for part in (text.split(separator) if separator else [text])]
    return tuple(dict.fromkeys(filter(None, names)))


def class_name(text: str) -> str:
    if not text.isascii():
        text = re.sub("[\ud800-\udc7f\udd00-\udfff]", "\ufffd", text)  # JSON can spell these
        text = unicodedata.normalize("NFC", from_code_page(text)).replace("\xa0", " ")
        text = text.strip("\ufeff\u200b")
    text = text.replace("\0", "").strip()
    number = _WHOLE_NUMBER.fullmatch(text)
    return unicodedata.normalize("NFKC", number[1]) if number else text


def _parsed(text: str) -> Any:
    """A list or an object as JSON, pandas or NumPy writes it into a cell, or else the text."""
    if re.fullmatch(r"\[[\d\s.]+\]", text):
        text = f"[{','.join(word.rstrip('.') for word in text[1:-1].split())}]"
    if len(text) <= _MAX_SPELT_LIST:
        with suppress(ValueError, RecursionError):
            return json.loads(text)
        with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            return text if "\\" in text else ast.literal_eval(text)  # an odd escape would warn
    return text
