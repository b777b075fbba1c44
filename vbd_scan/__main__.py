"""The start of `vbd-scan`."""

import gc
import os

from vbd_scan.commands.exits import starting
from vbd_scan.processes import spawn_ahead

# New objects between collections. At Python's 700, the entries in flight are traced over and over.
GC_THRESHOLD = 50_000


def head_start() -> None:
    """To be called before a scan's imports, so that its first worker makes its own meanwhile."""
    # A scan multiplies no matrices in NumPy, and a limit on processes may refuse its threads.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    spawn_ahead("vbd_scan.workers.child", "serve_scan")
    gc.set_threshold(GC_THRESHOLD)


def main() -> None:
    with starting("vbd-scan"):
        head_start()
        from vbd_scan.commands.console import run
        from vbd_scan.commands.scan import scan
    gc.freeze()  # Python would trace every module once more as it exits
    run(scan)


if __name__ == "__main__":
    main()
