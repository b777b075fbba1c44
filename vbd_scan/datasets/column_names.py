"""The usual names of a record's fields, for tables, stores, side files and Python objects alike."""

import re
from collections.abc import Sequence

# Compared as `plain` gives them, the likeliest first. A later group is a fallback.
LABEL_NAMES = (
    "label class category",
    "labels classname labelname classid labelid categoryid target",
)
# These name a table's labels only if nothing else does, and never outrank class folders.
LIKELY_LABEL_NAMES = (
    "finelabel choice cls breed species dx diagnosis classes categories tags tag findinglabels",
    "objects annotations shapes",
)
# Where fields have types, a `y` is a label and not half of a point, and a list of boxes is none.
TYPED_LABEL_NAMES = (
    "label labels class category finelabel target y cls",
    f"{LABEL_NAMES[1]} classes categories tags",
)
_CODE_PAGE = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


def from_code_page(text: str) -> str:
    """`text`, with the bytes that were not UTF-8 read in Windows' Western code page."""
    return text.translate(_CODE_PAGE)


def plain(name: str) -> str:
    """A column's name without case, spaces, hyphens or underscores."""
    return re.sub(r"[\s_\-\ufeff\u200b\"'#]", "", from_code_page(name)).casefold()


def named(header: Sequence[str], asked: str | None, usual: Sequence[str]) -> list[int]:
    """The places of the column that was `asked` for, or else of the first group that has any."""
    if asked in header:
        return [header.index(asked)]
    names = [plain(name) for name in header]
    for group in [[plain(asked)]] if asked else map(str.split, usual):
        if found := [at for wanted in group for at, name in enumerate(names) if name == wanted]:
            return found
    return []
