"""The default encoder, where it cannot be had. The hub here is a socket of the test's own."""

import socket

import pytest
from huggingface_hub import constants

from vbd_scan.errors import VbdError
from vbd_scan.imaging.views import View
from vbd_train.encoder import hub
from vbd_train.encoder.choice import choose_encoder

PHOTOGRAPHS = View(200, 300)


@pytest.fixture
def silent_hub(monkeypatch):
    """It takes connections, and never answers."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"http://127.0.0.1:{server.getsockname()[1]}"
        monkeypatch.setattr(constants, "ENDPOINT", address)
        monkeypatch.setattr(hub.hub, "hf_hub_url", lambda *_, **__: f"{address}/config.json")
        monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
        monkeypatch.setattr(hub, "ANSWER_SECONDS", 0.3)
        monkeypatch.setenv("NO_PROXY", "127.0.0.1")
        yield address


def test_small_images_need_none_and_nothing_is_said(caplog):
    choice = choose_encoder(None, View(64, 64))
    assert (choice.encoder, choice.absence, caplog.text) == (None, "", "")


def test_offline_the_audit_goes_on_and_says_what_that_costs(caplog):
    choice = choose_encoder(None, PHOTOGRAPHS)
    assert choice.encoder is None and "real object" in choice.absence
    assert "HF_HUB_OFFLINE" in caplog.text and "Downloading" not in caplog.text


def test_a_download_is_announced_and_a_silent_hub_is_given_up(silent_hub, caplog):
    assert choose_encoder(None, PHOTOGRAPHS).encoder is None
    first, second = caplog.messages
    assert first.startswith("Downloading") and silent_hub in first
    assert silent_hub in second and "real object" in second


def test_an_encoder_that_was_named_is_never_done_without():
    with pytest.raises(VbdError, match="HF_HUB_OFFLINE"):
        choose_encoder(hub.DEFAULT, PHOTOGRAPHS)


def test_weights_with_another_hash_are_refused(tmp_path, monkeypatch):
    folder = tmp_path / "models--facebook--dinov2-small/snapshots" / hub.REVISION
    folder.mkdir(parents=True)
    for name in hub.SHA256:
        (folder / name).write_text("{}")
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path))
    with pytest.raises(VbdError, match="wrong hash"):
        hub.fetch(hub.DEFAULT)
