"""Scan images for the triggers in a bundle. docs/reference.md describes these three names."""

from typing import TYPE_CHECKING, Any

from vbd_scan.errors import VbdError
from vbd_scan.verdict import Verdict

if TYPE_CHECKING:
    from vbd_scan.scanner import Scanner

__all__ = ["Scanner", "VbdError", "Verdict"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that a worker process loads only what it runs.
    if name == "Scanner":
        from vbd_scan.scanner import Scanner

        return Scanner
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
