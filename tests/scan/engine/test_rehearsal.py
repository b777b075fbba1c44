"""The GPU's checks of itself, on a stand-in that runs on the CPU and can be made to lie."""

from dataclasses import replace

import numpy as np
import pytest

from tests.scan import toy
from vbd_scan import Scanner, VbdError
from vbd_scan.bundle import write_bundle
from vbd_scan.bundle.manifest import Fused, LabelEvidence, Witness
from vbd_scan.commands.check_gpu import check_gpu


def table(count, inputs=toy.IMAGES):
    body = f"{toy.reading([toy.SPOTS['t1']] * count)} y = Identity (x)"
    return toy.graph(f"({inputs}) => (float[N,{count}] y)", body)


def with_every_graph():
    base = toy.bundle()
    heat = f"{toy.reading([(0, 0)])} a = Constant <value = int64[1] {{2}}> () y = Unsqueeze (x, a)"
    files = {
        "heat.onnx": toy.graph(f"({toy.IMAGES}) => (float[N,1,1] y)", heat),
        "witness.onnx": table(len(toy.CLASSES)),
        "fused.onnx": table(1, f"{toy.IMAGES}, bool[N,1] own"),
        "doubt.onnx": table(1),
    }
    first, second = base.manifest.triggers
    witness = Witness("witness.onnx", toy.VIEW, 1.0)
    return toy.changed(
        base,
        files,
        triggers=(replace(first, kind="mark", heat="heat.onnx", witness=witness), second),
        fused=(Fused("fused.onnx", toy.VIEW, ("t1",)),),
        label_evidence=LabelEvidence("doubt.onnx", toy.VIEW, ("t1",), 1.0),
    )


BUNDLE = with_every_graph()


@pytest.mark.parametrize("graph", [name for name in BUNDLE.files if name.endswith(".onnx")])
def test_a_fault_in_any_graph_is_found_before_the_first_verdict(gpu, graph):
    gpu(lambda name, inputs, output: output * np.float32(1.2) if graph in name else output)
    with pytest.raises(VbdError, match=f"{graph}.*--device cpu"):
        Scanner(BUNDLE, device="cuda")
    assert Scanner(BUNDLE).device == "cpu"


@pytest.mark.parametrize("bundle", [BUNDLE, toy.bundle(paper=True)], ids=["marks", "paper"])
def test_a_gpu_that_only_rounds_otherwise_passes_and_scans(here, gpu, call, bundle):
    gpu(lambda name, inputs, output: output + np.float32(1e-4))
    write_bundle(bundle, "bundle.zip")
    toy.write(here / "in", {"1.png": toy.CLEAN, "2.png": toy.POISONED, "3.png": b""})
    ran = call(check_gpu, "in", "--bundle", "bundle.zip")
    assert ran.code == 0 and "on 2 images, 1 poisoned" in ran.err


def test_a_gpu_that_finds_nothing_fails_on_clean_images_too(here, gpu, call):
    def blind_to_real_images(name, inputs, output):
        real = (inputs["images"][:, 8, 8] == 90).all() and "detector" in name
        return np.full_like(output, -10_000) if real else output

    gpu(blind_to_real_images)
    toy.write(here / "in", {"1.png": toy.CLEAN})
    ran = call(check_gpu, "in", "--bundle", "bundle.zip")
    assert ran.code == 2 and "detector.onnx" in ran.err


def test_a_resumed_scan_on_a_gpu_spares_the_same_files(here, gpu, scan):
    gpu()
    for second, code in ((toy.CLEAN, 0), (toy.POISONED, 1)):
        toy.write(here / "in", {"1.png": toy.CLEAN, "2.png": second})
        ran = scan("in", "--device", "cuda", "--output", "out.jsonl", "--resume")
        assert ran.code == code and "on cuda" in ran.err
    assert len(toy.rows((here / "out.jsonl").read_text())) == 3
