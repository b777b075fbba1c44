"""Fetching a model's settings and weights from the Hugging Face hub. Nothing else is fetched."""

import hashlib
import logging
import threading
from pathlib import Path

import huggingface_hub as hub
from huggingface_hub import constants

from vbd_scan.errors import VbdError

DEFAULT = "facebook/dinov2-small"  # Apache-2.0
REVISION = "ed25f3a31f01632728cabb09d1542f84ab7b0056"
MEGABYTES = 88
SHA256 = {
    "config.json": "1809f83e3bdb1609a501a610ad4a742f4fd8ae44d72ca4aa0df52d1f2ac8628d",
    "preprocessor_config.json": "14e780d86fa1861f8751f868d7f45425b5feb55c38ca26f152ca5097ab30f828",
    "model.safetensors": "ae1e99fcefd534ed978cdeb8326f08030c96e28b7a81ffcbc98a857c84d14be1",
}
WANTED = [*SHA256, "processor_config.json", "model-*.safetensors", "model.safetensors.index.json"]
ANSWER_SECONDS = 6  # a firewall that drops packets would keep the library waiting for minutes

_log = logging.getLogger("vbd")


def fetch(name: str) -> Path:
    """The folder that holds this model, in the hub's own cache."""
    revision = REVISION if name == DEFAULT else None
    folder = _cached(name, revision)
    if folder is None:
        if constants.HF_HUB_OFFLINE:
            raise VbdError("it is not downloaded yet, and HF_HUB_OFFLINE is set")
        size = f" ({MEGABYTES} MB)" if revision else ""
        _log.warning(
            f"Downloading the encoder {name}{size} from {constants.ENDPOINT}, once. "
            "Nothing is uploaded. --encoder none does without."
        )
        _expect_answer(name, revision)
        hub.utils.disable_progress_bars()
        folder = Path(hub.snapshot_download(name, revision=revision, allow_patterns=WANTED))
    for file, digest in SHA256.items() if revision else ():
        with (folder / file).open("rb") as content:
            if hashlib.file_digest(content, "sha256").hexdigest() != digest:
                raise VbdError(f"{folder / file} has the wrong hash; delete {folder.parents[1]}")
    return folder


def _cached(name: str, revision: str | None) -> Path | None:
    needed = SHA256 if revision else ("config.json", "model.safetensors")
    found = [hub.try_to_load_from_cache(name, file, revision=revision) for file in needed]
    return Path(str(found[0])).parent if all(isinstance(path, str) for path in found) else None


def _expect_answer(name: str, revision: str | None) -> None:
    """Raise unless the hub knows the model. Asked from a thread, since a name lookup can hang."""
    answers: list[Exception | None] = []

    def ask() -> None:
        try:
            url = hub.hf_hub_url(name, "config.json", revision=revision)
            hub.get_hf_file_metadata(url, timeout=ANSWER_SECONDS)
        except Exception as error:  # its HTTP library's errors and its own share no narrower base
            answers.append(error)
        else:
            answers.append(None)

    asking = threading.Thread(target=ask, daemon=True)
    asking.start()
    asking.join(ANSWER_SECONDS)
    if not answers:
        raise VbdError(f"{constants.ENDPOINT} gave no answer in {ANSWER_SECONDS} seconds")
    if answers[0]:
        raise VbdError(f"asking {constants.ENDPOINT} for it failed ({answers[0]})")
