"""Ed25519 keys and signatures. Keys are PEM files, as `openssl genpkey` writes them.

`signature.json` holds `{"ed25519": BASE64}`. That signs the line `vbd bundle manifest` followed by
`manifest.json`, and through its hashes every member. Keys are not encrypted.
"""

import hashlib
import os
from pathlib import Path

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization as pem
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from vbd_scan.errors import VbdError

CONTEXT = b"vbd bundle manifest\n"  # so that nothing else signed with the key passes as a bundle
MAX_KEY_BYTES = 1 << 16  # a key is about 120 bytes; the path may be a large file by mistake


def write_keys(private: Path, public: Path) -> None:
    """Make a key pair. It never overwrites, and only the owner can read the private key."""
    key = Ed25519PrivateKey.generate()
    secret = key.private_bytes(pem.Encoding.PEM, pem.PrivateFormat.PKCS8, pem.NoEncryption())
    shared = key.public_key().public_bytes(pem.Encoding.PEM, pem.PublicFormat.SubjectPublicKeyInfo)
    made: list[Path] = []
    for path, content, mode in ((private, secret, 0o600), (public, shared, 0o644)):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
                made.append(path)
                file.write(content)
        except OSError as error:
            for half in made:
                half.unlink()
            raise VbdError(f"Cannot write {path}: {error.strerror}. Choose another name.") from None


def sign(manifest: bytes, private_key: Path) -> bytes:
    """The signature of `manifest.json`, whose hashes cover every other member."""
    try:
        key = pem.load_pem_private_key(_read(private_key), password=None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, Ed25519PrivateKey):
        raise VbdError(
            f"{private_key} is not an unencrypted Ed25519 private key. "
            "Give the .key file that `vbd keygen` wrote."
        )
    return key.sign(CONTEXT + manifest)


def load_public_key(path: Path) -> Ed25519PublicKey:
    try:
        key = pem.load_pem_public_key(_read(path))
    except (ValueError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, Ed25519PublicKey):
        raise VbdError(
            f"{path} is not an Ed25519 public key. Give the .pub file that `vbd keygen` wrote."
        )
    return key


def verifies(manifest: bytes, signature: bytes, key: Ed25519PublicKey) -> bool:
    try:
        key.verify(signature, CONTEXT + manifest)
    except InvalidSignature:
        return False
    return True


def fingerprint(key: Ed25519PublicKey) -> str:
    """A short name for a key, to compare by eye between two machines."""
    return hashlib.sha256(key.public_bytes_raw()).hexdigest()[:32]


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(MAX_KEY_BYTES)
    except OSError as error:
        raise VbdError(f"Cannot read the key {path}: {error.strerror}. Check the path.") from None
