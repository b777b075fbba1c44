"""The sheets that know an image only by its place: a row for each, or their row numbers."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence

from vbd_scan.datasets.samples.names import home_of, splits_differ
from vbd_scan.datasets.sources import Source
from vbd_scan.datasets.sources.readers.stores import indices, names
from vbd_scan.datasets.sources.split_names import HELD_OUT, TRAIN
from vbd_scan.sanitize.lists.sheet import Sheet

_Home = tuple[str, ...]


class Unordered:
    """How many image files lie in and below each folder. No order among them can be relied on."""

    def __init__(self, images: Iterable[Source], gone: Collection[str]) -> None:
        self._counts, self._changed = Counter[_Home](), set[_Home]()
        for image in images:
            home = home_of(image.relative.rpartition("/")[0])
            around = [home[:depth] for depth in range(len(home) + 1)]
            self._counts.update(around)
            self._changed.update(around if image.path in gone else ())

    def counts_for(self, sheet: Sheet) -> list[int]:
        """Of the folders that lost images, and that the sheet lies in or is named for."""
        own = home_of(sheet.folder)
        return [
            self._counts[home]
            for home in self._changed
            if not splits_differ(sheet.words, frozenset(home))
            and (own[: len(home)] == home or set(home) <= sheet.words | TRAIN)
            and (len(own) - len(home) < 2 or not home)
        ]


def follow(
    sheet: Sheet, orders: Sequence[Sheet], files: Unordered, only_numbers: bool
) -> str | None:
    """Bring it in step with the likest of `orders`, or say why that cannot be done."""
    near = [order for order in orders if order is not sheet and _is_near(sheet, order)]
    same = [order for order in near if order.length == sheet.length]
    same = _likest(sheet, [o for o in same if not splits_differ(sheet.words, o.words)])
    numbers = _row_numbers(sheet)
    if numbers and not any(order.words & sheet.words & (TRAIN | HELD_OUT) for order in same):
        firsts = {o: indices.first_number(sheet.title, numbers, o.length) for o in near}
        fitting = [order for order, first in firsts.items() if first is not None]
        fitting = [o for o in fitting if not splits_differ(sheet.words, o.words)] or fitting
        if order := max(_likest(sheet, fitting), key=lambda order: order.length, default=None):
            for row, new in enumerate(indices.renumbered(numbers, order.gone, firsts[order] or 0)):
                if new is None:
                    sheet.gone.add(row)
                elif new != numbers[row]:
                    sheet.numbers[row] = new
            return None
        counts = files.counts_for(sheet)
        if any(indices.first_number(sheet.title, numbers, count) is not None for count in counts):
            return f"{sheet.shown} numbers the images, and nothing gives their order"
    if only_numbers or sheet.length < 2 or _are_class_names(sheet):
        return None
    if same:
        sheet.gone |= same[0].gone
        if any(order.gone != sheet.gone for order in same):
            return f"{sheet.shown} has a row for each of several lists of images"
    elif sheet.length in files.counts_for(sheet):
        return f"{sheet.shown} has a row for each image, and nothing gives their order"
    return None


def _are_class_names(sheet: Sheet) -> bool:
    """Short names that never repeat are as many as the images only by chance."""
    if not sheet.columns or names.words_of(sheet.title) & (names.LABELS | names.BOOKKEEPING):
        return False
    cells = next(iter(sheet.columns.values()))
    are_words = all(len(cell) == 1 and cell[0].replace("_", "").isalpha() for cell in cells)
    return len(sheet.columns) <= 2 and are_words and len(set(cells)) == len(cells)


def _is_near(sheet: Sheet, order: Sheet) -> bool:
    ours, theirs = home_of(sheet.folder), home_of(order.folder)
    return ours == theirs or ours[:-1] == theirs or ours == theirs[:-1]


def _likest(sheet: Sheet, orders: list[Sheet]) -> list[Sheet]:
    ranks = [(o.source is sheet.source, len(o.words & sheet.words)) for o in orders]
    return [order for order, rank in zip(orders, ranks, strict=True) if rank == max(ranks)]


def _row_numbers(sheet: Sheet) -> list[int]:
    if len(sheet.columns) != 1 or not indices.named_like_indices(sheet.title):
        return []
    (cells,) = sheet.columns.values()
    whole = all(len(cell) == 1 and cell[0].isdecimal() and len(cell[0]) < 19 for cell in cells)
    return [int(cell[0]) for cell in cells] if whole else []
