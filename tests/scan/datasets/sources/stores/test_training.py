"""Stores as training and a scan label them."""

import pytest

from tests.scan import toy
from tests.scan.datasets.sources.stores.forms import (
    COUNT,
    FORMS,
    HUB,
    IMAGES,
    NAMES,
    hdf5,
    npy,
    parquet,
)
from vbd_scan.datasets.layouts import labelled, recognise
from vbd_scan.datasets.sources import Source
from vbd_scan.imaging.decode import decode

_BATCH = FORMS["cifar-10-python-2"].files
_LISTED = {f"{n:02}.npy": npy(image) for n, image in enumerate(IMAGES)}
_LISTED["labels.csv"] = "\n".join(
    ["file,label", *map("{:02}.npy,{}".format, range(COUNT), NAMES)]
).encode()
_SAMPLES = {f"{n:02}/image": IMAGES[n] for n in range(COUNT)}
SETS = {
    "shards": (
        {f"data/train-{n}.parquet": parquet(HUB[n : n + 6]) for n in (0, 6)}
        | {"data/test-0.parquet": parquet(HUB[:3])},
        "",
    ),
    "batches": (_BATCH | {"test_batch": _BATCH["data_batch_1"]}, ""),
    "arrays-in-class-folders": ({f"{NAMES[n]}/{n}.npy": npy(IMAGES[n]) for n in range(COUNT)}, ""),
    "arrays-with-a-manifest": (_LISTED, ""),
    "a-manifest-of-arrays": (_LISTED, "labels.csv"),
    "a-group-for-each": (
        {"d.h5": hdf5(**_SAMPLES, **{f"{n:02}/label": NAMES[n] for n in range(COUNT)})},
        "",
    ),
}


def pairs(sources):
    return sorted((decode(source.read()).image.tobytes(), source.label) for source in sources)


@pytest.mark.parametrize("name", SETS)
def test_training_and_a_scan_give_each_image_its_class(tmp_path, name):
    files, argument = SETS[name]
    place = toy.write(tmp_path, files) / argument
    wanted = sorted(zip((image.tobytes() for image in IMAGES), NAMES, strict=True))
    layout = recognise(place)
    assert pairs(layout.sources) == wanted
    scanned = [entry for entry in labelled([place], toy.CLASSES) if isinstance(entry, Source)]
    assert set(pairs(scanned)) == set(wanted)
