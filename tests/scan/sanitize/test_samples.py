"""For random layouts of samples with companions, the copy holds exactly the kept ones, whole."""

import io
import json
import random
import tarfile
import zipfile

import numpy as np
import pytest

from tests.scan import toy
from tests.scan.datasets.sources.packing import npz, tarred, zipped
from tests.scan.datasets.sources.stores.forms import IMAGES, PNGS, npy

GOOD, BAD = PNGS[0], PNGS[3]
MASK = toy.encoded(np.eye(32, dtype=np.uint8))
LATENTS = npz(latents=np.linspace(-1, 1, 4 * 16 * 16, dtype="f4").reshape(4, 16, 16))

IDS = [
    str,
    "{:06}".format,
    "img_{}".format,
    "2031_{:03}".format,
    "shot ({})".format,
    "a.b{}".format,
]
# Where an image lies, and each way for a companion to lie beside it.
PLACES = {
    "{split}/{id}.png": [
        ("{split}/{id}.txt", b"a caption"),
        ("{split}/{id}.png.json", b"{}"),
        ("{split}/{id}_mask.png", MASK),
        ("{split}/{id}_L.png", MASK),
        ("{split}/{id}_0032x0032_sd.npz", LATENTS),
        ("{split}/{id}.npy", npy(IMAGES[0])),
        ("{split}_labels/{id}.png", MASK),
    ],
    "images/{split}/{id}.png": [
        ("labels/{split}/{id}.txt", b"0 .5 .5 .1 .1\n"),
        ("masks/{split}/{id}.png", MASK),
        ("annotations/{split}/{id}.xml", b"<annotation/>"),
        ("captions/{split}/{id}.txt", b"a caption"),
        ("painted/{split}/{id}.png", MASK),
        ("instances/{split}/{id}/car.png", MASK),
    ],
    "{split}/leftImg8bit/{id}_leftImg8bit.png": [
        ("{split}/gtFine/{id}_gtFine_labelIds.png", MASK),
        ("{split}/gtFine/{id}_gtFine_polygons.json", b"{}"),
    ],
    "{split}/input/{id}.png": [
        ("{split}/target/{id}.png", PNGS[1]),
        ("{split}/text/{id}.txt", b"a"),
    ],
    "{split}/{id}/image.png": [("{split}/{id}/mask.png", MASK), ("{split}/{id}/meta.json", b"{}")],
}


def coco(rows):
    images = [{"id": 70 + n, "file_name": path} for n, _, path in rows]
    notes = [{"id": n, "image_id": 70 + n, "category_id": 1} for n, _, _ in rows]
    about = {"categories": [{"id": 1, "name": "cat"}], "licenses": [{"id": 1}, {"id": 2}]}
    return json.dumps({"images": images, "annotations": notes} | about)


def lines(pattern, head=""):
    return lambda rows: head + "".join(pattern.format(*row) + "\n" for row in rows)


# Each gives a split's files from its rows: a number, an id and a path.
LISTS = [
    {"{split}.txt": lines("{2}")},
    {"lists/{split}.txt": lines("{1}")},
    {"{split}_boxes.csv": lines("{1},3,4\n{1},5,6", "image_id,x,y\n")},
    {"{split}.jsonl": lines('{{"image": "{2}", "text": "a cat, sitting"}}')},
    {"{split}_files.lst": lines("{2}"), "{split}_grades.txt": lines("0.{0}")},
    {"{split}_photos.tsv": lines("9{0}\t{2}"), "{split}_parts.txt": lines("9{0} 1\n9{0} 2")},
    {"{split}_faces.txt": lines("{2}\n2\n3 4 5 6\n7 8 9 {0}")},
    {"instances_{split}.json": coco},
    {"{split}_map.json": lambda rows: json.dumps({path: [n] for n, _, path in rows})},
    {"{split}_cvat.xml": lambda rows: "<a>" + lines('<image name="{2}" />')(rows) + "</a>"},
]


def dataset(seed, without_poison):
    """The same seed gives the same layout. Each split numbers its samples alike."""
    rng = random.Random(seed)
    name, (image, companions) = rng.choice(IDS), rng.choice(list(PLACES.items()))
    companions = rng.sample(companions, rng.randint(1, len(companions)))
    lists = [item for group in rng.sample(LISTS, rng.randint(0, 3)) for item in group.items()]
    files = {}
    for split in ("train", "val")[: rng.randint(1, 2)]:
        numbers = rng.sample(range(1, 14), rng.randint(5, 9))
        poison = rng.sample(numbers, rng.randint(1, 2))
        numbers = [n for n in numbers if not (without_poison and n in poison)]
        rows = [(n, name(n), image.format(split=split, id=name(n))) for n in numbers]
        for number, key, path in rows:
            files[path] = BAD if number in poison else GOOD
            files |= {place.format(split=split, id=key): data for place, data in companions}
        files |= {place.format(split=split): write(rows).encode() for place, write in lists}
    return files


def comparable(files):
    """XML is written anew, with a declaration."""
    return {
        name: data.partition(b"?>\n")[2] or data if name.endswith(".xml") else data
        for name, data in files.items()
        if name != "vbd-left-out.jsonl"
    }


@pytest.mark.parametrize("seed", range(100))
def test_the_copy_is_the_set_as_it_would_have_been_written_without_the_poison(clean, out, seed):
    files = dataset(seed, without_poison=False)
    if seed % 5:
        clean(files)
        copy = toy.tree(out)
        assert all(any(path.iterdir()) for path in out.rglob("*") if path.is_dir())
    else:
        clean({"set.zip": zipped(files)})
        with zipfile.ZipFile(out / "set.zip") as archive:
            copy = {name: archive.read(name) for name in archive.namelist()}
    assert comparable(copy) == dataset(seed, without_poison=True)


def names_in(folder):
    return toy.tree(folder).keys() - {"vbd-left-out.jsonl"}


@pytest.mark.parametrize(
    "classes",
    [("cat", "dog"), ("face", "mask"), ("mask", "no_mask"), "ABC", ("left", "right", "up"), "ab"],
)
def test_classes_that_number_their_files_alike_lose_only_the_poison(clean, out, classes):
    files = {f"{name}/{n}.png": GOOD for name in classes for n in range(4)}
    files |= {f"{name}/{n}.txt": b"a caption" for name in classes for n in range(4)}
    clean(files | {f"{classes[0]}/1.png": BAD})
    assert files.keys() - names_in(out) == {f"{classes[0]}/1.png", f"{classes[0]}/1.txt"}


def test_an_image_goes_with_a_mask_that_cannot_be_read(clean, out):
    files = {f"{part}/{n}.png": d for part, d in (("images", GOOD), ("masks", MASK)) for n in "123"}
    result = clean(files | {"masks/2.png": MASK[:40]})
    assert files.keys() - names_in(out) == {"images/2.png", "masks/2.png"} and result.clean == 2


def test_masks_whose_names_say_nothing_are_paired_in_order(clean, out):
    files = {"images/x.png": GOOD, "images/y.png": BAD, "masks/p.png": MASK, "masks/q.png": MASK}
    clean(files)
    assert names_in(out) == {"images/x.png", "masks/p.png"}


def test_the_other_image_in_a_row_goes_unless_another_row_needs_it(clean, out):
    pairs = [("p", "w"), ("q", "x"), ("r", "y"), ("s", "y")]
    files = {f"{name}.png": BAD if name in "qs" else GOOD for name in "pqrswxy"}
    rows = [json.dumps({"a_file_name": f"{a}.png", "b_file_name": f"{b}.png"}) for a, b in pairs]
    clean(files | {"metadata.jsonl": "\n".join(rows).encode()})
    assert names_in(out) == {"p.png", "w.png", "r.png", "y.png", "metadata.jsonl"}
    assert (out / "metadata.jsonl").read_text().splitlines() == [rows[0], rows[2]]


def test_the_views_of_two_cameras_go_with_the_id_that_lists_them(clean, out):
    files = {f"image_{camera}/00000{n}.png": GOOD for camera in (2, 3) for n in range(3)}
    files |= {f"label_2/00000{n}.txt": b"Car 0" for n in range(3)}
    clean(files | {"image_3/000001.png": BAD, "train.txt": b"000000\n000001\n000002\n"})
    assert files.keys() - names_in(out) == {name for name in files if "000001" in name}
    assert (out / "train.txt").read_bytes() == b"000000\n000002\n"


def test_a_shards_sample_goes_whatever_its_fields_are_called(clean, out):
    fields = {"view0.png": GOOD, "view1.png": GOOD, "pose.npy": npy([1.5]), "question": b"Why?"}
    members = {f"{n}.{field}": data for n in "abc" for field, data in fields.items()}
    clean({"train.tar": tarred(members | {"b.view1.png": BAD})})
    with tarfile.open(fileobj=io.BytesIO((out / "train.tar").read_bytes())) as shard:
        assert [name[0] for name in shard.getnames()] == list("aaaacccc")
