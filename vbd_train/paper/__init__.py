"""The paper's method, a module for each stage. `algorithm.run` puts them in order."""

from typing import TYPE_CHECKING, Any

from vbd_train.paper.settings import PaperSettings

if TYPE_CHECKING:
    from vbd_train.paper.algorithm import run

__all__ = ["PaperSettings", "run"]


def __getattr__(name: str) -> Any:
    """Import PyTorch only for `run`: the commands read `PaperSettings` on a base install."""
    if name != "run":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from vbd_train.paper.algorithm import run

    return run
