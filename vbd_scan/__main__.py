"""The start of `vbd-scan`. Left to Python, a failed import would exit with 1: "poison found"."""

import sys


def main() -> None:
    try:
        from vbd_scan.commands import scan
    except KeyboardInterrupt:
        problem = "Interrupted before the end."
    except Exception as error:  # native libraries fail to load in many ways
        problem = f"vbd-scan cannot start ({type(error).__name__}: {error}). Install it again."
    else:
        return scan.main()
    print(f"Error: {problem}", file=sys.stderr)
    sys.exit(2)


if __name__ == "__main__":
    main()
