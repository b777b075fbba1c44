"""The umbrella command `vbd`."""

from vbd_scan.commands.console import application, guarded
from vbd_scan.commands.inspect import inspect
from vbd_scan.commands.keys import keygen, sign

app = application(
    help="Find backdoor-poisoned images in a training set, and show the trigger.",
    no_args_is_help=True,
)
for command in (inspect, keygen, sign):
    app.command()(guarded(command))


def main() -> None:
    app()


if __name__ == "__main__":
    main()
