"""Keys and signatures."""

import base64
import json
import zipfile

import pytest
from cryptography.hazmat.primitives import serialization

from vbd_scan.bundle import read_bundle, sign_bundle, write_bundle
from vbd_scan.bundle.signing import write_keys
from vbd_scan.errors import VbdError


@pytest.fixture(autouse=True)
def signed(tmp_path, toy_bundle, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("ours", "theirs"):
        write_keys(tmp_path / f"{name}.key", tmp_path / f"{name}.pub")
    write_bundle(toy_bundle(), "plain.zip")
    sign_bundle("plain.zip", "ours.key", "signed.zip")


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def test_a_signed_bundle_opens_with_its_key_or_with_none(toy_bundle):
    assert read_bundle("signed.zip", "ours.pub") == read_bundle("signed.zip") == toy_bundle()


def test_the_signature_can_be_checked_as_the_docs_say(tmp_path):
    files = members("signed.zip")
    key = serialization.load_pem_public_key((tmp_path / "ours.pub").read_bytes())
    signature = base64.b64decode(json.loads(files["signature.json"])["ed25519"])
    assert key.verify(signature, b"vbd bundle manifest\n" + files["manifest.json"]) is None


@pytest.mark.parametrize(
    ("bundle", "key", "cause"),
    [
        ("plain.zip", "ours.pub", "not signed"),
        ("signed.zip", "theirs.pub", "does not match"),
        ("signed.zip", "ours.key", "not an Ed25519 public key"),
        ("signed.zip", "absent.pub", "No such file"),
        ("signed.zip", "", "Cannot read the key"),  # an unset shell variable is not "no key"
    ],
)
def test_a_key_refuses_what_it_did_not_sign(bundle, key, cause):
    with pytest.raises(VbdError, match=cause):
        read_bundle(bundle, key)


def test_changing_any_member_is_refused():
    files = members("signed.zip")
    for changed in files:
        with zipfile.ZipFile("altered.zip", "w") as archive:
            for name, data in files.items():
                suffix = b"!" if name == "signature.json" else b" "
                archive.writestr(name, data + suffix if name == changed else data)
        with pytest.raises(VbdError, match=r"signature|sha256"):
            read_bundle("altered.zip", "ours.pub")


def test_signing_again_replaces_the_signature(toy_bundle):
    sign_bundle("signed.zip", "theirs.key", "signed.zip")
    assert read_bundle("signed.zip", "theirs.pub") == toy_bundle()
    with pytest.raises(VbdError, match="does not match"):
        read_bundle("signed.zip", "ours.pub")


def test_a_public_key_cannot_sign():
    with pytest.raises(VbdError, match="private key"):
        sign_bundle("plain.zip", "ours.pub", "plain.zip")


def test_keys_are_never_overwritten_nor_left_unpaired(tmp_path):
    before = (tmp_path / "ours.pub").read_bytes()
    with pytest.raises(VbdError, match="exists"):
        write_keys(tmp_path / "new.key", tmp_path / "ours.pub")
    assert (tmp_path / "ours.pub").read_bytes() == before
    assert not (tmp_path / "new.key").exists()


def test_the_commands_make_keys_sign_and_check(vbd, tmp_path):
    assert vbd("keygen", "keys/site").returncode == 0
    assert (tmp_path / "keys/site.key").stat().st_mode & 0o777 == 0o600
    assert vbd("inspect", "plain.zip", "--public-key", "keys/site.pub").returncode == 2
    assert vbd("sign", "plain.zip", "--key", "keys/site.key").returncode == 0
    assert vbd("inspect", "plain.zip", "--public-key", "keys/site.pub").returncode == 0
