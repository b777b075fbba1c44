"""A store of arrays: which hold images, which their labels, and the rows that come of them."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

from vbd_scan.datasets.sources.readers import Container, Fault, Row
from vbd_scan.datasets.sources.readers.stores import names, pixels
from vbd_scan.datasets.sources.readers.stores.arrays import Array
from vbd_scan.datasets.sources.readers.stores.edit import ROW_BYTES, row_name
from vbd_scan.datasets.sources.readers.stores.labels import Coding, label_text
from vbd_scan.datasets.sources.readers.stores.roles import Role, is_plain_stack, role_of
from vbd_scan.datasets.sources.spelt import MIN_NUMBERS
from vbd_scan.errors import ImageError

_MAX_CLASSES = 100_000  # ImageNet-21k's and iNaturalist's fit

Parse = Callable[[bytes], list[Array]]  # another file of the same format


@dataclass(frozen=True)
class Stack:
    """An array of images, with its labels where the store has them."""

    images: Array
    role: Role
    labels: Array | None
    split: str

    @property
    def count(self) -> int:
        return 1 if self.role is Role.SINGLE else self.images.count

    def name(self, row: int) -> str:
        single = self.role is Role.SINGLE and self.images.key
        return self.images.key if single else row_name(self.images.key, row)


class Arrays:
    """The arrays of one file. With `parse`, labels and `class_files` are looked for beside it."""

    def __init__(
        self,
        container: Container,
        arrays: Sequence[Array],
        parse: Parse | None = None,
        class_files: Sequence[str] = (),
    ) -> None:
        self.container, self.arrays = container, arrays
        self._parse, self._class_files = parse, class_files
        self.faults: dict[Array, str] = {}

    def title(self, array: Array) -> str:
        return array.key or self.container.name

    @cached_property
    def stacks(self) -> list[Stack]:
        """Also fills in `faults`."""
        plain = Counter(array.count for array in self.arrays if is_plain_stack(array))
        lengths = {length for length in map(math.prod, self._shapes) if length >= MIN_NUMBERS}
        found = []
        # Labels and the like come last, when it is known how many images there are.
        for array in sorted(self.arrays, key=lambda array: len(array.shape) < 2):
            labels = self._labels(array) if self._may_have_labels(array) else None
            try:
                if array.packed and not array.is_numeric:
                    self.container.spend(array.size * array.dtype.itemsize)
                flat = len(array.shape) == 2 and array.is_numeric and array.shape[1] in lengths
                role = (
                    Role.FLAT
                    if flat and array.count > 1
                    else role_of(array, self.title(array), bool(labels), array.count in plain)
                )
            except ImageError as error:
                if type(error) is not ImageError:
                    raise
                self.faults[array] = str(error)
                continue
            if role is Role.SINGLE:
                labels = self._own_label(array)
            elif role is not Role.OTHER:
                plain[array.count] += 1
            if role is not Role.OTHER:
                split = names.split_of(array.key, self.container.name)
                found.append(Stack(array, role, labels, split))
        return found

    def rows(self, alone: bool = True) -> Iterator[Row | Fault]:
        """With `alone` the file has no other arrays, so a fault of the only one is the file's."""
        for stack in self.stacks:
            try:
                yield from self._rows(stack)
            except ImageError as error:
                if type(error) is not ImageError:
                    raise
                self.faults[stack.images] = str(error)
        sound = any(stack.images not in self.faults for stack in self.stacks)
        for array, fault in self.faults.items():
            if not array.key or (alone and not sound and len(self.faults) == 1):
                raise ImageError(f"array '{array.key}': {fault}" if array.key else fault)
            yield Fault(array.key, fault)

    def coding(self, labels: Array) -> Coding:
        signed = len(labels.shape) == 1 and labels.is_numeric and {*labels.first_values} == {-1, 1}
        class_names = labels.class_names or self._class_names(labels)
        return Coding(class_names, labels.is_numeric and len(labels.shape) == 2, signed)

    def _rows(self, stack: Stack) -> Iterator[Row | Fault]:
        images = stack.images
        if images.packed:
            self.container.spend(max(images.size * images.dtype.itemsize, stack.count * ROW_BYTES))
        files: Iterator[pixels.Encoded]
        if stack.role is Role.SINGLE:
            whole = images.whole()
            cell = whole if images.is_numeric else whole.item()
            # Ultralytics' cache, which a trainer loads in place of the image, is BGR.
            files = iter([pixels.cell_as_file(cell, either_order=not images.key)])
        else:
            files = pixels.rows_as_files(images, stack.role is Role.FLAT, self._shapes)
        for row, (data, labels) in enumerate(zip(files, self._label_rows(stack), strict=False)):
            if isinstance(data, ImageError):
                yield Fault(stack.name(row), str(data))
            else:
                yield Row(stack.name(row), data, labels, stack.split)

    def _label_rows(self, stack: Stack) -> Iterator[tuple[str, ...]]:
        if stack.labels is None:
            return itertools.repeat(())
        return map(self.coding(stack.labels).read, label_values(stack.labels))

    @cached_property
    def _shapes(self) -> list[tuple[int, ...]]:
        """(C, H, W) of the images that are not flat, which flat rows beside them likely share."""
        shapes = [array.shape[1:] for array in self.arrays if is_plain_stack(array)]
        return [(s[2], *s[:2]) if s[2] in pixels.CHANNELS else s for s in shapes]

    def _may_have_labels(self, array: Array) -> bool:
        if names.words_of(self.title(array)) & names.LABELS and len(array.shape) < 3:
            return False
        return len(array.shape) > 1 or (array.dtype.kind in "OSV" and bool(array.shape))

    @cached_property
    def _label_like(self) -> dict[int, list[Array]]:
        """By their number of rows."""
        found: dict[int, list[Array]] = {}
        for array in self.arrays:
            if self._may_be_labels(array):
                found.setdefault(array.count, []).append(array)
        return found

    def _may_be_labels(self, array: Array) -> bool:
        words = names.words_of(self.title(array))
        if array.fault or array.dtype.names or _lists_classes(array):
            return False
        if array.key.rpartition("/")[2] == self.container.options.label_column:
            return True
        if words & names.LABELS:
            return len(array.shape) <= 2 or array.size == array.count
        return len(array.shape) == 1 and not words & (names.BOOKKEEPING | names.IMAGES)

    def _labels(self, images: Array) -> Array | None:
        split = names.split_of(images.key)
        fitting = [
            array
            for array in self._label_like.get(images.count, ())
            if array is not images and names.split_of(array.key, images.key) in (split, "")
            if array.shape
        ]
        if not fitting:
            return self._labels_beside(images)
        named = [array for array in fitting if names.words_of(array.key) & names.LABELS]
        asked, tag = self.container.options.label_column, names.tag_of(images.key)
        choices = (
            [array for array in fitting if array.key.rpartition("/")[2] == asked],
            # x_train goes with y_train, and images with labels rather than with coarse_labels.
            [array for array in named if names.tag_of(array.key) == tag],
            [array for array in named if "fine" in names.words_of(array.key)],
            named or fitting,
        )
        for choice in choices:
            choice = [array for array in choice if array.group == images.group] or choice
            if len(choice) == 1:
                return choice[0]
        return None

    def _own_label(self, image: Array) -> Array | None:
        """The label of an image that has a file or a group to itself."""
        found = self._single_labels.get(image.group, [])
        return found[0] if len(found) == 1 else None

    @cached_property
    def _single_labels(self) -> dict[str, list[Array]]:
        found: dict[str, list[Array]] = {}
        for array in self._label_like.get(1, ()):
            if names.words_of(array.key.rpartition("/")[2]) & names.LABELS:
                found.setdefault(array.group, []).append(array)
        return found

    def _labels_beside(self, images: Array) -> Array | None:
        fitting = [a for a in self._in_label_file if a.shape and a.count == images.count]
        fitting = [a for a in fitting if len(a.shape) <= 2 or a.size == a.count]
        return fitting[0] if len(fitting) == 1 else None

    @cached_property
    def _in_label_file(self) -> list[Array]:
        return self._beside(names.label_files(self.container.name))

    @cached_property
    def _class_lists(self) -> list[Array]:
        own = list(filter(_lists_classes, self.arrays))
        return own or [a for a in self._beside(self._class_files) if _lists_classes(a, not a.key)]

    def _class_names(self, labels: Array) -> tuple[str, ...]:
        kin = [a for a in self._class_lists if names.tag_of(a.key) & names.tag_of(labels.key)]
        lists = kin or self._class_lists
        return tuple(map(label_text, lists[0].values())) if lists else ()

    def _beside(self, files: Sequence[str]) -> list[Array]:
        for name in files:
            if self._parse and (data := self.container.sibling(name)) is not None:
                with suppress(ImageError, OSError):  # the walk reports that file itself
                    arrays = [array for array in self._parse(data) if not array.fault]
                    for array in arrays:
                        array.whole()
                    return arrays
        return []


def label_values(labels: Array) -> Iterator[object]:
    """Each row's label as a number, a text or a list of them."""
    for run in labels.runs():
        for value in (run.reshape(len(run), -1) if run.ndim > 2 else run).tolist():
            yield value.tolist() if hasattr(value, "tolist") else value


def _lists_classes(array: Array, named: bool = False) -> bool:
    fits = len(array.shape) == 1 and array.dtype.kind in "USO" and array.count <= _MAX_CLASSES
    return fits and not array.fault and (named or names.names_classes(array.key))
