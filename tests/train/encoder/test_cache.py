"""The feature cache."""

import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.scenes import CLASSES, scenes
from tests.train.encoder.test_models import saved
from vbd_scan.engine.encoding import Encoding
from vbd_scan.engine.feature_cache import FeatureCache
from vbd_scan.errors import VbdError
from vbd_scan.progress import silent
from vbd_train.embeddings import embed
from vbd_train.encoder.cache import feature_cache
from vbd_train.encoder.choice import load_encoder
from vbd_train.loading import from_arrays, store

TOKENS = np.arange(-60, 60, dtype=np.int8).reshape(10, 12)


def test_only_changed_images_are_encoded_again(tmp_path, monkeypatch):
    saved("Dinov2", tmp_path / "model")
    encoder, cache = load_encoder(str(tmp_path / "model"), 160), FeatureCache(tmp_path, 10**9)
    (images, labels), runs, run = scenes(24, mixed=True), [], Encoding.run
    monkeypatch.setattr(Encoding, "run", lambda *given: runs.append(1) or run(*given))
    first = embed(from_arrays(images, labels, CLASSES), encoder, "cpu", cache, silent)
    assert len(runs) == 24
    images[3] = 255 - images[3]
    monkeypatch.setattr(store, "IN_MEMORY_BYTES", 1000)  # and from the disk they are the same
    second = embed(from_arrays(images[::-1], labels, CLASSES), encoder, "cpu", cache, silent)
    assert len(runs) == 25
    same = [np.array_equal(*pair) for pair in zip(first.tokens, second.tokens[::-1], strict=True)]
    assert np.flatnonzero(np.logical_not(same)).tolist() == [3]


@given(st.integers(0, 131), st.booleans())
def test_a_damaged_entry_is_a_miss(tmp_path, place, cut):
    cache = FeatureCache(tmp_path, 10**9)
    cache.put("abcd", TOKENS)
    assert np.array_equal(cache.get("abcd"), TOKENS)
    (path,) = tmp_path.glob("*/*/*")
    data = bytearray(path.read_bytes())
    data[place] ^= 1
    path.write_bytes(data[:place] if cut else data)
    assert cache.get("abcd") is None


def test_those_used_longest_ago_go_first_and_no_other_file(tmp_path):
    cache = FeatureCache(tmp_path, 300)
    (tmp_path / "mine.txt").write_text("x" * 1000)
    for age, key in enumerate(["aaaa", "bbbb", "cccc"]):
        cache.put(key, TOKENS)
        os.utime(next(tmp_path.glob(f"*/{key[:2]}/*")), (age, age))
    cache.get("aaaa")
    cache.trim()
    assert [cache.get(key) is None for key in ("aaaa", "bbbb", "cccc")] == [False, True, False]
    assert (tmp_path / "mine.txt").exists()


def test_a_cache_that_cannot_be_written_stops_nothing(tmp_path):
    (tmp_path / "file").touch()
    cache = FeatureCache(tmp_path / "file", 10**9)
    cache.put("abcd", TOKENS)
    cache.trim()
    assert cache.get("abcd") is None


def test_its_size_comes_from_the_environment(monkeypatch):
    monkeypatch.setenv("VBD_CACHE_GB", "0.5")
    assert feature_cache().most_bytes == 500_000_000
    monkeypatch.setenv("VBD_CACHE_GB", "0")
    assert feature_cache() is None
    monkeypatch.setenv("VBD_CACHE_GB", "lots")
    with pytest.raises(VbdError, match="VBD_CACHE_GB is 'lots'"):
        feature_cache()


@pytest.mark.skipif(sys.platform != "linux", reason="It reads the memory that Linux reports.")
def test_the_features_of_many_images_take_little_more_memory_than_their_size():
    program = """
import numpy as np
from vbd_train.embeddings import gathered
def used():
    return int(open("/proc/self/statm").read().split()[1]) * 4096
def tokens():
    before = used()
    for _ in range(60):
        yield from [(np.ones((170, 384), np.int8), (13, 13)) for _ in range(32)]
    print((used() - before) / (60 * 32 * 170 * 384))
gathered(None, tokens())
"""
    assert float(subprocess.check_output([sys.executable, "-c", program])) < 2
