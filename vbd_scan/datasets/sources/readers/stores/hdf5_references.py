"""HDF5's references are addresses, so in a file that is written anew each is made anew."""

from collections.abc import Iterable
from typing import Any

import h5py
import numpy as np

from vbd_scan.datasets.sources.readers.stores.arrays import Array
from vbd_scan.errors import ImageError


def holds_references(identifier: Any) -> bool:
    """For the id of a dataset or of an attribute."""
    return bool(identifier.get_type().detect_class(h5py.h5t.REFERENCE))


class References:
    def __init__(self, old: h5py.File, new: h5py.File) -> None:
        self._old, self._new = old, new
        self.rewritten: set[str] = set()  # the names of the datasets that lost rows
        self._datasets: dict[str, np.ndarray] = {}

    def note(self, key: str, array: Array, axes: tuple[int, ...]) -> None:
        """To be given each dataset, with the rows that it keeps."""
        if array.size and holds_references(self._old[key].id):
            self._datasets[key] = array.whole().transpose(np.argsort(axes).astype(int))

    def restore(self, items: Iterable[tuple[str, Any]]) -> None:
        """Once all that they may refer to is there. Raises `ImageError` if something is not."""
        for key, values in self._datasets.items():
            self._new[key][...] = self._moved(values, key)
        for key, item in items:
            if isinstance(item, h5py.Group | h5py.Dataset) and (not key or key in self._new):
                for name in item.attrs:
                    if holds_references(about := item.attrs.get_id(name)):
                        value = self._moved(item.attrs[name], f"{key}@{name}")
                        self._new[key or "/"].attrs.create(name, value, dtype=about.dtype)

    def _moved(self, value: Any, holder: str) -> Any:
        if isinstance(value, h5py.Reference) and value:
            name, region = self._old[value].name, isinstance(value, h5py.RegionReference)
            if not name or name not in self._new or (region and name in self.rewritten):
                raise ImageError(f"'{holder}' refers to '{name}', which lost images")
            if region:
                space = h5py.h5r.get_region(value, self._old.id)
                return h5py.h5r.create(self._new.id, name.encode(), h5py.h5r.DATASET_REGION, space)
            return self._new[name].ref
        if not isinstance(value, np.ndarray | np.void) or not value.dtype.hasobject:
            return value
        moved = np.array(value)
        for field in moved.dtype.names or ():
            moved[field] = self._moved(moved[field], holder)
        for place in () if moved.dtype.names else np.ndindex(moved.shape):
            moved[place] = self._moved(moved[place], holder)
        return moved
