"""Noticing that a file has changed. That it has not, only its bytes can show."""

import os
import time


def look(path: str) -> tuple[int, float]:
    """A number that changes with the file's status, and the seconds since that last did."""
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return hash((path,)), float("inf")
    version = hash((path, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))
    return version, time.time() - status.st_ctime
