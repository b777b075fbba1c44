"""Where the feature cache is, and how large it may grow."""

import math
import os
from pathlib import Path

from vbd_scan.engine.feature_cache import FeatureCache
from vbd_scan.errors import VbdError

GIGABYTES = "8"  # the default encoder's tokens for 120,000 images


def feature_cache() -> FeatureCache | None:
    """None if the user has turned it off, by allowing it no room."""
    text = os.environ.get("VBD_CACHE_GB") or GIGABYTES
    try:
        gigabytes = float(text)
    except ValueError:
        gigabytes = math.nan
    if not 0 <= gigabytes < math.inf:
        raise VbdError(f"VBD_CACHE_GB is {text!r}. Give a number of gigabytes, or 0 for no cache.")
    caches = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = os.environ.get("VBD_CACHE") or os.path.join(caches, "vbd")
    return FeatureCache(Path(folder).absolute(), int(gigabytes * 1e9)) if gigabytes else None
