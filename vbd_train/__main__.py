"""The start of `vbd-train`."""

from vbd_scan.commands.exits import starting


def main() -> None:
    with starting("vbd-train"):
        from vbd_scan.commands.console import run
        from vbd_train.commands.train import train
    run(train)


if __name__ == "__main__":
    main()
