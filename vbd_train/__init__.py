"""Find a dataset's triggers and export their detectors. docs/reference.md describes `audit`."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from vbd_train.auditing.api import Audit, audit

__all__ = ["Audit", "audit"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that a worker process loads only what it runs.
    if name in __all__:
        from vbd_scan.errors import VbdError, install_advice

        try:
            from vbd_train.auditing import api
        except ModuleNotFoundError as error:
            raise VbdError(
                f"An audit needs {error.name}. To get it, {install_advice('train')}"
            ) from error

        return getattr(api, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
