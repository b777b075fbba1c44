"""Keeping a training step's memory for the next step."""

import ctypes
import functools
import platform

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h
KEPT_BYTES = 128 << 20  # the most that this adds to the process's memory
LARGEST_KEPT_BLOCK = 32 << 20  # glibc's own limit


@functools.cache
def keep_freed_memory() -> None:
    """Stop glibc from handing activations back to the system after every step.

    Faulting them in again took a third of the 64-filter model's time. It lasts for the process.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(M_TRIM_THRESHOLD, KEPT_BYTES)
        mallopt(M_MMAP_THRESHOLD, LARGEST_KEPT_BLOCK)


def release_freed_memory() -> None:
    """Hand back the holes that large arrays have left, which arrays of another size cannot use."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
