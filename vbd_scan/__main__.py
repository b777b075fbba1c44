"""The start of `vbd-scan`."""

import os

from vbd_scan.commands.exits import starting


def main() -> None:
    # A scan multiplies no matrices in NumPy, and a limit on processes may refuse its threads.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    with starting("vbd-scan"):
        from vbd_scan.commands.console import run
        from vbd_scan.commands.scan import scan
    run(scan)


if __name__ == "__main__":
    main()
