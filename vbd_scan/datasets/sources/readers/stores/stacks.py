"""A store of arrays: which hold images, which their labels, and the rows that come of them."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter

from vbd_scan.datasets.sources.entries import ONLY_IMAGE
from vbd_scan.datasets.sources.readers import Container, Fault, Row
from vbd_scan.datasets.sources.readers.stores import names, pixels
from vbd_scan.datasets.sources.readers.stores.arrays import Array, loaded
from vbd_scan.datasets.sources.readers.stores.edit import ROW_BYTES, row_name
from vbd_scan.datasets.sources.readers.stores.indices import says_indices
from vbd_scan.datasets.sources.readers.stores.labels import Coding, label_text
from vbd_scan.datasets.sources.readers.stores.likeness import flat_shapes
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
        if self.role is Role.SINGLE:
            return self.images.key or ONLY_IMAGE
        return row_name(self.images.key, row)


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
        found = []
        for array in filter(attrgetter("packed"), self.arrays):
            size = array.size * array.dtype.itemsize
            self.container.spend(max(size, array.count * ROW_BYTES if is_plain_stack(array) else 0))
        # Labels and the like come last, when it is known how many images there are.
        for array in sorted(self.arrays, key=lambda array: len(array.shape) < 2):
            labels, role = self._labels(array) if self._may_have_labels(array) else None, Role.OTHER
            with self._blamed(array):
                role = self._role(array, bool(labels), array.count in plain)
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
            with self._blamed(stack.images):
                yield from self._rows(stack)
        sound = any(stack.images not in self.faults for stack in self.stacks)
        for array, fault in self.faults.items():
            if not array.key or (alone and not sound and len(self.faults) == 1):
                raise ImageError(f"array '{array.key}': {fault}" if array.key else fault)
            yield Fault(array.key, fault)

    def coding(self, labels: Array) -> Coding:
        signed = len(labels.shape) == 1 and labels.is_numeric and {*labels.first_values} == {-1, 1}
        class_names = labels.class_names or self._class_names(labels)
        return Coding(class_names, labels.is_numeric and len(labels.shape) == 2, signed)

    @contextmanager
    def _blamed(self, array: Array) -> Iterator[None]:
        try:
            yield
        except ImageError as error:
            if type(error) is not ImageError:  # truncation and the limit end the whole file
                raise
            self.faults[array] = str(error)

    def _role(self, array: Array, labelled: bool, beside_images: bool) -> Role:
        if array.is_numeric and len(array.shape) == 2 and array.count > 1:
            length = array.shape[1]
            if length >= MIN_NUMBERS and length in map(math.prod, self._shapes):
                return Role.FLAT
        return role_of(array, self.title(array), labelled, beside_images)

    def _rows(self, stack: Stack) -> Iterator[Row | Fault]:
        images = stack.images
        if images.packed and not images.is_numeric:
            self.container.spend(stack.count * ROW_BYTES)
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
        is_other = words & (names.BOOKKEEPING | names.IMAGES) or says_indices(array.key)
        return len(array.shape) == 1 and not is_other

    def _labels(self, images: Array) -> Array | None:
        split = names.split_of(images.key)
        fitting = [
            array
            for array in self._label_like.get(images.count, ())
            if array is not images and names.split_of(array.key, images.key) in (split, "")
            if _fit(array, images)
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
        shape = images.shape
        if len(shape) == 3 and shape[2] in pixels.CHANNELS and not flat_shapes(shape[1]):
            return None  # it is one image, perhaps one of a million
        fitting = [array for array in self._in_label_file if _fit(array, images)]
        return fitting[0] if len(fitting) == 1 else None

    @cached_property
    def _in_label_file(self) -> list[Array]:
        files = names.label_files(self.container.name)
        return self._beside([name for name in files if name != self.container.name])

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
                with suppress(Exception):  # the walk reports that file itself
                    arrays = [array for array in self._parse(data) if not array.fault]
                    return [loaded(array) for array in arrays]
        return []


def label_values(labels: Array) -> Iterator[object]:
    """Each row's label as a number, a text or a list of them."""
    for run in labels.runs():
        for value in (run.reshape(len(run), -1) if run.ndim > 2 else run).tolist():
            yield value.tolist() if hasattr(value, "tolist") else value


def _fit(labels: Array, images: Array) -> bool:
    """A label for each row, and not a mask, which has one for each pixel of one image."""
    if labels.shape[:1] != images.shape[:1]:
        return False
    one_image = images.shape[2:] in ((), *zip(pixels.CHANNELS))
    is_mask = one_image and len(labels.shape) == 2 and labels.shape == images.shape[:2]
    return not is_mask and (len(labels.shape) <= 2 or labels.size == labels.count)


def _lists_classes(array: Array, named: bool = False) -> bool:
    fits = len(array.shape) == 1 and array.dtype.kind in "USO" and array.count <= _MAX_CLASSES
    return fits and not array.fault and (named or names.names_classes(array.key))
