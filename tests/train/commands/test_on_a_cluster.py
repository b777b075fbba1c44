"""Reading and encoding on real Dask workers, all on 127.0.0.1."""

import tarfile

import cv2
import numpy as np
import pytest

from tests.scenes import CLASSES, scenes
from tests.train.encoder.test_models import saved
from vbd_scan.engine.feature_cache import FeatureCache
from vbd_scan.errors import VbdError
from vbd_scan.progress import silent
from vbd_scan.workers import encoding
from vbd_train.embeddings import embed
from vbd_train.encoder.choice import load_encoder
from vbd_train.loading import load, reading

pytest.importorskip("distributed")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for row, (image, label) in enumerate(zip(*scenes(60, mixed=True), strict=True)):
        (tmp_path / "set" / CLASSES[label]).mkdir(parents=True, exist_ok=True)
        cv2.imwrite(f"set/{CLASSES[label]}/{row}.png", image)
    (tmp_path / "set" / CLASSES[0] / "bad.png").write_bytes(b"\x89PNG\r\n\x1a\n")
    return "set"


def test_a_cluster_reads_folders_and_compressed_archives_as_this_machine_does(dask, folder):
    with tarfile.open("set.tar.gz", "w:gz") as archive:
        archive.add(folder)
    for path in (folder, "set.tar.gz"):
        here, there = (load(path, workers=workers) for workers in (1, dask.address))
        assert (here.dataset.fingerprint, here.skipped) == (
            there.dataset.fingerprint,
            there.skipped,
        )
        assert len(there.sources) == 60 and len(there.skipped) == 1


def test_files_that_a_worker_cannot_see_are_the_clusters_fault(dask, folder, monkeypatch):
    monkeypatch.setattr(reading, "current_folder", lambda: "/not mounted there")
    with pytest.raises(VbdError, match="A worker cannot see set/"):
        load(folder, workers=dask.address)


def test_encoding_survives_a_lost_worker_and_fills_the_cache(dask, folder, tmp_path, monkeypatch):
    monkeypatch.setattr(encoding, "CHUNK", 2)
    saved("Dinov2", tmp_path / "model")
    encoder, dataset = load_encoder(str(tmp_path / "model"), 160), load(folder, workers=1).dataset
    here, cache = embed(dataset, encoder, "cpu", None, silent), FeatureCache(tmp_path, 10**9)

    def killing(step, done, total):
        if done == 10:
            dask.workers[0].kill()

    there = embed(dataset, encoder, "cpu", cache, killing, dask.address)
    assert dask.workers[0].wait(5) and len(list(tmp_path.glob("features-*/*/*"))) == 60
    monkeypatch.setattr("vbd_scan.workers.cluster.ClusterPool.submit", None)
    for other in (there, embed(dataset, encoder, "cpu", cache, silent, dask.address)):
        assert all(map(np.array_equal, here.tokens, other.tokens)) and here.grids == other.grids
        assert np.array_equal(here.whole, other.whole)
