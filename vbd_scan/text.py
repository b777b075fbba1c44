"""Showing strangers' names to people."""

import unicodedata


def printable(text: object) -> str:
    """`text` on one line, with whatever a terminal or a browser would act on spelt out.

    Controls and direction marks become escapes such as `\\n` and `\\u202e`, and a byte of a file
    name that is not UTF-8 becomes `\\xff`. Applying it twice changes nothing more.
    """
    text = str(text)
    return text if text.isprintable() else "".join(map(_spelt, text))


def shortened(text: object, most: int) -> str:
    """`text`, made printable, with its middle left out if it is longer than `most`."""
    text = printable(text)
    return text if len(text) <= most else f"{text[: most // 3]}…{text[1 + most // 3 - most :]}"


def counted(number: int, noun: str, plural: str | None = None) -> str:
    """`1 image`, `2,000 images`."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def _spelt(character: str) -> str:
    if character.isprintable() or unicodedata.category(character) == "Zs":
        return character
    if "\udc80" <= character <= "\udcff":
        return f"\\x{ord(character) - 0xDC00:02x}"
    return character.encode("unicode_escape").decode("ascii")
