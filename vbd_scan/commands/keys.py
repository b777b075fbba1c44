"""`vbd keygen` and `vbd sign`."""

from pathlib import Path
from typing import Annotated

import typer

from vbd_scan.bundle import sign_bundle
from vbd_scan.commands.console import say, shell
from vbd_scan.errors import VbdError


def keygen(
    name: Annotated[
        Path, typer.Argument(metavar="NAME", help="The keys go to NAME.key and NAME.pub.")
    ] = Path("vbd"),
) -> None:
    """Make an Ed25519 key pair for signing bundles.

    Keep NAME.key secret, and give NAME.pub to each station. No file is ever overwritten.
    """
    from vbd_scan.bundle import signing

    if not name.name or name.name == "..":
        raise VbdError(f"{name} is a folder. Give a name for the keys, such as {name / 'vbd'}.")
    stem = name.with_suffix("") if name.suffix in (".key", ".pub") else name
    private, public = Path(f"{stem}.key"), Path(f"{stem}.pub")
    signing.write_keys(private, public)
    say(f"Private key: {private} (keep it secret)")
    say(f"Public key:  {public} (give it to each station)")
    say(f"Fingerprint: {signing.fingerprint(signing.load_public_key(public))}")
    say(f"Sign with:   {shell('vbd', 'sign', 'bundle.zip', '--key', private)}")


def sign(
    bundle: Annotated[Path, typer.Argument(metavar="BUNDLE", help="The bundle to sign.")],
    key: Annotated[Path, typer.Option(metavar="FILE", help="The private key from `vbd keygen`.")],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write here, and leave BUNDLE as it is.")
    ] = None,
) -> None:
    """Sign a bundle, so that `vbd-scan --public-key` accepts it.

    The signature goes inside the bundle, in place of any earlier one.
    """
    if out and out.exists() and key.exists() and out.samefile(key):
        raise VbdError(f"{out} is the key. Give another name to --out.")
    sign_bundle(bundle, key, out or bundle)
    say(f"Signed {out or bundle}. Stations check it with --public-key.")
