"""Keeping the allocator and the garbage collector from undoing work that is needed again."""

import ctypes
import functools
import gc
import platform
from collections.abc import Iterator
from contextlib import contextmanager

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h
KEPT_BYTES = 128 << 20  # the most that this adds to the process's memory
LARGEST_KEPT_BLOCK = 32 << 20  # glibc's own limit
LARGE_ARRAY = 10 << 20  # past any batch's activations
YOUNG_OBJECTS = 50_000  # between collections; Python's 700 costs a second of imports and listing


@functools.cache
def keep_freed_memory() -> None:
    """Stop glibc from handing activations back to the system after every step.

    Faulting them in again took a third of the 64-filter model's time. It lasts for the process.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(M_TRIM_THRESHOLD, KEPT_BYTES)
        mallopt(M_MMAP_THRESHOLD, LARGEST_KEPT_BLOCK)


@contextmanager
def returning_large_arrays() -> Iterator[None]:
    """Inside the block, large arrays go back to the system when they are freed.

    Kept, they leave holes that arrays of another size cannot use.
    """
    keep_freed_memory()
    if platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    libc.malloc_trim(0)
    libc.mallopt(M_MMAP_THRESHOLD, LARGE_ARRAY)
    try:
        yield
    finally:
        libc.mallopt(M_MMAP_THRESHOLD, LARGEST_KEPT_BLOCK)


@contextmanager
def lasting_objects() -> Iterator[None]:
    """For commands: what is made inside the block stays, so the collector need never trace it."""
    before = gc.get_threshold()
    gc.set_threshold(YOUNG_OBJECTS)
    try:
        yield
        gc.freeze()
    finally:
        gc.set_threshold(*before)
