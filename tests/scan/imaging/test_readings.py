"""Files on which loaders disagree, checked against the loaders themselves."""

import io
import struct
import zlib

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageOps, PngImagePlugin

from tests.scan import toy
from tests.scan.imaging.test_decode import FILES, PICTURE, PIXELS, chunk, saved
from vbd_scan import Scanner
from vbd_scan.errors import ImageError
from vbd_scan.imaging import depth, readings
from vbd_scan.imaging.decode import decode

GREY = PIXELS[..., 0]
XMP = b'<x:xmpmeta><rdf:Description tiff:Orientation="%d"/></x:xmpmeta>'


def scored(data):
    first = decode(data)
    return [first.image, *readings.other_readings(data, first)]


def among(image, images):
    return any(np.array_equal(image, other) for other in images)


def loaded(data):
    """By plain Pillow, by Pillow as Hugging Face's datasets calls it, and by OpenCV."""
    plain = Image.open(io.BytesIO(data)).convert("RGB")
    upright = ImageOps.exif_transpose(Image.open(io.BytesIO(data))).convert("RGB")
    opencv = cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_COLOR_RGB)
    return [np.asarray(image) for image in (plain, upright, opencv) if image is not None]


def exif(*entries):
    """EXIF data with these (type, value) orientations."""
    table = [struct.pack("<HHII", 274, kind, 1, value) for kind, value in entries]
    return b"Exif\0\0II*\0" + struct.pack("<IH", 8, len(table)) + b"".join(table) + bytes(4)


def with_chunks(*chunks, at=33, png=FILES["PNG"]):
    return png[:at] + b"".join(chunks) + png[at:]


def with_segments(*bodies):
    segments = (b"\xff\xe1" + struct.pack(">H", len(body) + 2) + body for body in bodies)
    return FILES["JPEG"][:2] + b"".join(segments) + FILES["JPEG"][2:]


def deep(suffix, samples):
    samples = samples.astype(np.uint16)
    return cv2.imencode(suffix, samples if samples.ndim == 2 else samples[..., ::-1])[1].tobytes()


def frame_first(pixels):
    """A PNG whose animation frame comes before its picture."""
    height, width, _ = pixels.shape
    rows = zlib.compress(b"".join(b"\0" + row.tobytes() for row in pixels))
    control = struct.pack(">5I2H2B", 0, width, height, 0, 0, 1, 10, 0, 0)
    count = chunk(b"acTL", struct.pack(">2I", 1, 0))
    return count, chunk(b"fcTL", control), chunk(b"fdAT", struct.pack(">I", 1) + rows)


def raw_profile(body):
    text = b"\nexif\n%d\n%s" % (len(body), body.hex().encode())
    return chunk(b"zTXt", b"Raw profile type exif\0\0" + zlib.compress(text))


HIDDEN = Image.fromarray(np.dstack([PIXELS, GREY]))
DISPUTED = {
    "EXIF after the pixels": with_chunks(chunk(b"eXIf", exif((3, 3))[6:]), at=-12),
    "EXIF as text": with_chunks(raw_profile(exif((3, 6)))),
    "XMP in a PNG": with_chunks(chunk(b"iTXt", b"XML:com.adobe.xmp\0\0\0\0\0" + XMP % 3)),
    "packed XMP": with_chunks(
        chunk(b"iTXt", b"XML:com.adobe.xmp\0\1\0\0\0" + zlib.compress(XMP % 8))
    ),
    "XMP in a JPEG": with_segments(b"http://ns.adobe.com/xap/1.0/\0" + XMP % 5),
    "two orientations": with_segments(exif((3, 2), (3, 4))),
    "a long orientation": with_segments(exif((4, 7))),
    "a frame before the picture": with_chunks(*frame_first(255 - PIXELS)),
    "CMYK": saved(PICTURE.convert("CMYK"), "JPEG"),
    "16-bit grey PNG": deep(".png", GREY),
    "16-bit grey TIFF": deep(".tiff", GREY * np.uint16(3)),
    "16-bit PGM": deep(".pgm", GREY * np.uint16(200)),
    "a small maximum": b"P5 28 20 100\n" + (GREY % 101).tobytes(),
    "transparent TIFF": saved(HIDDEN, "TIFF"),
    "transparent GIF": saved(PICTURE, "GIF", transparency=3),
}


@pytest.mark.parametrize("name", DISPUTED)
def test_what_each_loader_gets_is_scored(name):
    theirs, ours = loaded(DISPUTED[name]), scored(DISPUTED[name])
    assert len(ours) > 1 or name == "transparent GIF"  # OpenCV 4.11 does not blank it
    assert all(among(image, ours) for image in theirs)


@pytest.mark.parametrize("form", ["JPEG", "PNG", "WEBP", "TIFF"])
@pytest.mark.parametrize("orientation", range(2, 9))
def test_a_turned_file_is_scored_both_ways(form, orientation):
    tags = Image.Exif()
    tags[274] = orientation
    data = saved(PICTURE, form, exif=tags)
    ours = scored(data)
    assert all(among(image, ours) for image in [*loaded(data), decode(FILES[form]).image])


@pytest.mark.parametrize(
    "data",
    [
        saved(HIDDEN, "PNG"),
        saved(HIDDEN.convert("LA"), "PNG"),
        saved(PICTURE.convert("P"), "PNG", transparency=bytes(range(256))),
        saved(PICTURE, "PNG", transparency=tuple(PIXELS[0, 0].tolist())),
        saved(HIDDEN, "WEBP", lossless=True),
        saved(HIDDEN, "TIFF"),
    ],
    ids=["RGBA", "grey", "palette", "one colour", "WebP", "TIFF"],
)
@pytest.mark.parametrize("background", ["white", "black"])
def test_transparency_is_scored_as_pillow_flattens_it(data, background):
    picture = Image.open(io.BytesIO(data)).convert("RGBA")
    flat = Image.alpha_composite(Image.new("RGBA", picture.size, background), picture)
    assert among(np.asarray(flat.convert("RGB")), scored(data))
    assert all(among(image, scored(data)) for image in loaded(data))


def test_low_bytes_are_scored_where_they_are_a_picture_and_not_where_they_are_stripes():
    smooth = cv2.resize(GREY, (280, 200), interpolation=cv2.INTER_CUBIC)
    assert among(depth.to_rgb(smooth), scored(deep(".png", smooth + np.uint16(0x8000))))
    honest = cv2.resize(GREY * np.uint16(16), (280, 200), interpolation=cv2.INTER_CUBIC)
    assert not among(depth.to_rgb(honest.astype(np.uint8)), scored(deep(".png", honest)))


def test_ordinary_files_are_decoded_once():
    notes = PngImagePlugin.PngInfo()
    notes.add_text("Software", "an editor")
    notes.add_text("date:create", "today")
    notes.add_itxt("XML:com.adobe.xmp", (XMP % 1).decode())
    camera = with_segments(exif((3, 1)), b"http://ns.adobe.com/xap/1.0/\0" + XMP % 1)
    edited = saved(PICTURE.convert("RGBA"), "PNG", pnginfo=notes, dpi=(72, 72), exif=exif((3, 1)))
    plain = [FILES[form] for form in ("PNG", "JPEG", "progressive", "PPM", "BMP", "WEBP")]
    assert not any(decode(data).disputed for data in [camera, edited, *plain])
    assert [len(scored(FILES[form])) for form in ("TIFF", "lzw", "GIF")] == [1, 1, 1]


@given(changes=st.lists(st.tuples(st.integers(6, 43), st.integers(0, 8)), max_size=3))
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_whatever_is_done_to_exif_data_no_loader_sees_more(changes):
    body = bytearray(exif((3, 1), (3, 6)).replace(b"\x12\x01\3\0\1\0\0\0\6", b"\2\1\3\0\1\0\0\0\6"))
    for at, value in changes:
        body[at] = 0x12 if value == 0 else value
    data = with_segments(bytes(body))
    ours = scored(data)
    assert all(among(image, ours) for image in loaded(data))


@pytest.mark.parametrize("form", ["GIF", "PNG", "TIFF", "WEBP", "MPO"])
def test_every_frame_is_scored(form):
    frames = [Image.fromarray(np.full((8, 8, 3), value, np.uint8)) for value in (10, 100, 200)]
    data = saved(frames[0], form, save_all=True, append_images=frames[1:], lossless=True)
    assert [image[0, 0, 0] for image in scored(data)] == [10, 100, 200]


def test_a_photograph_that_lists_a_preview_which_is_gone_is_whole():
    data = saved(PICTURE, "MPO", save_all=True, append_images=[PICTURE])
    assert len(scored(data[: data.rindex(b"\xff\xd8\xff")])) == 1


def test_pixels_that_a_lenient_loader_would_cut_short_are_an_error():
    rows = zlib.compress(b"".join(b"\0" + row.tobytes() for row in PIXELS))
    head, first, rest = FILES["PNG"][:33], chunk(b"IDAT", rows[:500]), chunk(b"IDAT", rows[500:])
    assert among(PIXELS, scored(head + first + rest + chunk(b"IEND", b"")))
    with pytest.raises(ImageError, match="interrupt"):
        scored(head + first + chunk(b"tEXt", b"A\0b") + rest + chunk(b"IEND", b""))


def test_too_many_frames_are_an_error(monkeypatch):
    monkeypatch.setattr(readings, "MAX_FRAMES", 1)
    with pytest.raises(ImageError, match="2 frames"):
        scored(saved(PICTURE, "TIFF", save_all=True, append_images=[PICTURE]))


@pytest.mark.parametrize("suffix", [".png", ".tiff", ".pnm"])
@pytest.mark.parametrize("bits", [10, 12, 14])
@pytest.mark.parametrize("pixels", [PIXELS, GREY], ids=["colour", "grey"])
def test_fewer_bits_in_a_16_bit_file_are_not_black(suffix, bits, pixels):
    def widened(pixels):
        return deep(suffix, pixels.astype(np.uint16) << (bits - 8))

    np.testing.assert_array_equal(decode(widened(pixels)).image, depth.to_rgb(pixels))
    assert among(depth.to_rgb(pixels // 20), scored(widened(pixels // 20)))  # a dark one


def test_twelve_bit_colour_is_not_black_in_rarer_files_or_on_later_pages():
    pixels = np.tile(PIXELS, (2, 2, 1))
    wide = pixels.astype(np.uint16) << 4
    lossless = [cv2.IMWRITE_JPEG2000_COMPRESSION_X1000, 1000]
    jpeg2000 = cv2.imencode(".jp2", wide[..., ::-1], lossless)[1].tobytes()
    text = b"P3 56 40 65535\n" + " ".join(map(str, wide.ravel())).encode() + b"\n"
    for data in (jpeg2000, text):
        np.testing.assert_array_equal(decode(data).image, pixels)
    pages = cv2.imencodemulti(".tiff", [wide // 2, wide[..., ::-1].copy()])[1].tobytes()
    assert among(pixels, scored(pages))


@pytest.mark.parametrize(("form", "mode"), [("DIB", "RGB"), ("BLP", "P"), ("XBM", "1")])
def test_other_pictures_that_pillow_opens_are_known_under_any_name(form, mode):
    with pytest.raises(ImageError, match=f"{form} images are not read"):
        decode(saved(PICTURE.convert(mode), form))


@given(st.sampled_from(depth.PEAKS), st.integers(0, 0xFFFF), st.integers(0, 20))
def test_training_reads_an_image_in_one_of_the_ways_that_a_scan_does(peak, hot, rows):
    samples = GREY * np.uint16(4)
    samples[:rows] = hot
    assert among(depth.in_dataset(samples, peak), scored(deep(".png", samples)))


def hot_pixel(pixels):
    samples = pixels.astype(np.uint16) << 4
    samples[0, 0] = 0xFFFF
    return samples


BAD, GOOD = toy.image(t0=255), toy.image()
# Its colours are all alike, and its alpha draws the trigger on a white page.
VEILED = np.dstack([GOOD, np.where((BAD != GOOD).any(2), 0, 255).astype(np.uint8)])
LATER = {"save_all": True, "append_images": [Image.fromarray(BAD)]}
HIDING = {
    "turned.png": saved(Image.fromarray(BAD[::-1]), "PNG", exif=exif((3, 4))),
    "frame.png": with_chunks(*frame_first(BAD), png=toy.CLEAN),
    "second.gif": saved(Image.fromarray(GOOD), "GIF", **LATER),
    "veiled.png": saved(Image.fromarray(VEILED), "PNG"),
    "low.png": deep(".png", BAD[..., 0]),
    "hot.png": deep(".png", hot_pixel(BAD)),
}


def test_the_worst_reading_gives_the_verdict_and_is_the_one_that_is_drawn(here, scan):
    toy.write(here / "in", HIDING | {"fine.png": saved(Image.fromarray(GOOD), "PNG", exif=exif())})
    ran = scan("in", "--format", "jsonl", "--overlays", "drawn")
    expected = {f"in/{name}": "poisoned" for name in HIDING} | {"in/fine.png": "clean"}
    assert (ran.code, toy.outcomes(ran.out)) == (1, expected)
    assert "several readings or frames for 6 images" in ran.err
    for row in toy.rows(ran.out)[1:]:
        drawn = np.asarray(Image.open(row["overlay"]).resize((toy.SIDE,) * 2, Image.NEAREST))
        assert (drawn[toy.SPOTS["t0"]][0], drawn[8, 8, 0]) == (255, 90)


def test_a_frame_that_cannot_be_read_is_an_error_unless_poison_was_seen(here, scan):
    noise = Image.fromarray(PIXELS[: toy.SIDE, : toy.SIDE])
    for name, first in (("1.png", GOOD), ("2.png", BAD)):
        data = bytearray(saved(Image.fromarray(first), "PNG", save_all=True, append_images=[noise]))
        data[data.index(b"fdAT") + 8] = 0
        toy.write(here / "in", {name: bytes(data)})
    ran = scan("in", "--format", "jsonl")
    assert toy.outcomes(ran.out) == {"in/1.png": "error", "in/2.png": "poisoned"}


def test_arrays_are_scored_at_every_likely_depth_and_rotation():
    def forms(pixels):
        overshooting = pixels / 255
        overshooting[0, 0] = 1.01
        twelve_bits = pixels.astype(np.uint16) << 4
        turned = saved(Image.fromarray(pixels[::-1]), "PNG", exif=exif((3, 4)))
        wide = [twelve_bits.astype(kind) for kind in ("u2", "i2", "f4")]
        return [*wide, hot_pixel(pixels), overshooting, Image.open(io.BytesIO(turned))]

    scanner = Scanner(toy.bundle(), device="cpu")
    assert [v.verdict for v in scanner.scan_arrays(forms(BAD))] == ["poisoned"] * 6
    assert [v.verdict for v in scanner.scan_arrays(forms(GOOD))] == ["clean"] * 6
    veiled = [VEILED, Image.fromarray(VEILED)]
    assert [v.verdict for v in scanner.scan_arrays(veiled)] == ["poisoned"] * 2
