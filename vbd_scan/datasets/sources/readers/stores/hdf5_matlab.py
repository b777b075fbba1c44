"""MATLAB writes HDF5 with its axes reversed, and keeps the number of an image last."""

from collections.abc import Collection

from vbd_scan.datasets.sources.readers.stores.pixels import CHANNELS


def upright_axes(shape: tuple[int, ...], counts: Collection[int]) -> tuple[int, ...]:
    """The stored axes in the order (N, H, W, C). `counts` are those of the file's images."""
    if len(shape) == 4:
        likeliest = [
            axis for size in (3, *CHANNELS) for axis in (1, 0, 3, 2) if shape[axis] == size
        ]
        colour = likeliest[0] if likeliest else 1
        number = 0 if colour in (1, 3) else 3
        return number, *(axis for axis in (3, 2, 1, 0) if axis not in (number, colour)), colour
    if len(shape) == 3 and shape[0] != 3 and not shape[0] == shape[1] != shape[2]:
        return 0, 2, 1
    if len(shape) == 2 and (shape[1] == 1 or (shape[0] in counts and shape[1] not in counts)):
        return 0, 1
    return tuple(reversed(range(len(shape))))
