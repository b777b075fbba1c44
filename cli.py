"""The umbrella command `vbd`."""

import sys
from collections.abc import Callable

from vbd_scan.__main__ import head_start
from vbd_scan.commands.exits import finish, starting

with starting("vbd"):
    if sys.argv[1:2] == ["scan"]:
        head_start()
    from vbd_scan.commands.check_gpu import check_gpu
    from vbd_scan.commands.console import application, guarded, version_option
    from vbd_scan.commands.inspect import inspect
    from vbd_scan.commands.keys import keygen, sign
    from vbd_scan.commands.restore import restore
    from vbd_scan.commands.sanitize import sanitize
    from vbd_scan.commands.scan import scan
    from vbd_train.commands import bench
    from vbd_train.commands.audit import audit
    from vbd_train.commands.bench_chart import bench_chart
    from vbd_train.commands.bench_judge import bench_judge
    from vbd_train.commands.bench_proof import bench_proof
    from vbd_train.commands.bench_scan import bench_scan
    from vbd_train.commands.bench_speed import bench_speed
    from vbd_train.commands.demo import demo
    from vbd_train.commands.evaluate import evaluate
    from vbd_train.commands.poison import poison
    from vbd_train.commands.retrain import retrain
    from vbd_train.commands.train import train

PANELS: dict[str, list[Callable[..., None]]] = {
    "Find poison": [audit, demo, train, scan, inspect],
    "Remove it": [sanitize, retrain],
    "Run a station": [keygen, sign, restore, check_gpu],
    "Measure": [poison, evaluate],
}

app = application(
    callback=version_option,
    help="Find backdoor-poisoned images in a training set, and show the trigger.\n\n"
    "Start with `vbd demo`. On your own data, run `vbd audit DATASET`.",
    no_args_is_help=True,
)
for panel, commands in PANELS.items():
    for command in commands:
        app.command(rich_help_panel=panel)(guarded(command))
bench.app.command("scan")(guarded(bench_scan))
bench.app.command("speed")(guarded(bench_speed))
bench.app.command("chart")(guarded(bench_chart))
bench.app.command("judge")(guarded(bench_judge))
bench.app.command("proof")(guarded(bench_proof))
app.add_typer(bench.app, name="bench", rich_help_panel="Measure")


def main() -> None:
    finish(app)


if __name__ == "__main__":
    main()
