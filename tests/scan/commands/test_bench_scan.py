"""`vbd bench scan` runs real work in each of its rows. No test here looks at a time."""

import json
import pickle
from types import SimpleNamespace

import numpy as np
import pytest

from tests.scan import toy
from vbd_scan import Scanner
from vbd_scan.datasets.sources import Source
from vbd_train.commands.bench_scan import bench_scan
from vbd_train.lab.speed.timing import chunk_of


def test_the_limit_and_the_scanner_cover_the_same_files(here, call):
    toy.write(here / "in", toy.many(3000) | {"README": b"words"})
    options = ("--bundle", "bundle.zip", "--workers", "1", "--baseline-images", "0", "--json")
    figures = json.loads(call(bench_scan, "in", *options).out)
    assert {name: row["images"] for name, row in figures.items()} == {
        "limit": 3000,
        "scanner": 3000,
    }


def test_too_few_images_to_time_are_refused(here, call):
    toy.write(here / "in", toy.many(1))
    ran = call(
        bench_scan, "in", "--bundle", "bundle.zip", "--workers", "1", "--baseline-images", "0"
    )
    assert ran.code == 2 and "too few to time" in ran.err


def test_the_baseline_computes_what_the_scanner_does(monkeypatch):
    torch = pytest.importorskip("torch")
    from vbd_train.export.detector import export_detector
    from vbd_train.export.gradient import export_gradient
    from vbd_train.export.simple import export_model
    from vbd_train.lab.speed import baseline
    from vbd_train.learning.networks import Architecture, GradientDetector, SimpleNet

    torch.manual_seed(0)
    images = np.random.default_rng(0).integers(0, 256, (8, toy.SIDE, toy.SIDE, 3), np.uint8)
    net = SimpleNet(Architecture(8, 1), toy.SIDE, toy.SIDE, 3, np.full(3, 120), np.full(3, 60))
    detector = GradientDetector(toy.SIDE, toy.SIDE, 4, 0.0, 300.0).eval()
    model = SimpleNamespace(net=net.eval(), view=toy.VIEW)
    aim = SimpleNamespace(target=0)
    finding = SimpleNamespace(detector=detector, gradient_of=model, pattern=aim)
    graphs = {
        "m0.onnx": export_model(net, images),
        "m0.gradient.onnx": export_gradient(net, images),
        "t0/detector.onnx": export_detector(finding, images),
    }
    bundle = toy.changed(toy.bundle(paper=True, names=("t0",)), graphs)
    monkeypatch.setattr(baseline, "allow", lambda seconds: None)  # it would end this process
    monkeypatch.setattr(torch, "set_num_threads", lambda count: None)
    chunk = chunk_of([Source("", "", toy.encoded(image)) for image in images], [])
    logits = baseline.BaselineJob(bundle).start()(pickle.loads(chunk))
    scores = [verdict.score for verdict in Scanner(bundle, device="cpu").scan_arrays(images)]
    assert np.ptp(scores) > 0.05
    assert scores == pytest.approx(1 / (1 + np.exp(-logits)), abs=0.002)
