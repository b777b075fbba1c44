"""The image loader, against files that Pillow writes and headers that are written by hand."""

import io
import struct
import zlib

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, PngImagePlugin

from vbd_scan.errors import ImageError
from vbd_scan.imaging import headers
from vbd_scan.imaging.decode import decode

PIXELS = np.random.default_rng(0).integers(0, 256, (20, 28, 3), np.uint8)
PICTURE = Image.fromarray(PIXELS)


def saved(image, form, **options):
    buffer = io.BytesIO()
    image.save(buffer, form, **options)
    return buffer.getvalue()


def as_a_loader_sees(data):
    return np.asarray(Image.open(io.BytesIO(data)).convert("RGB"))


def chunk(kind, body):
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))


FILES = {
    form: saved(PICTURE, form) for form in ("PNG", "JPEG", "WEBP", "BMP", "TIFF", "PPM", "GIF")
}
FILES["progressive"] = saved(PICTURE, "JPEG", progressive=True)
FILES["lzw"] = saved(PICTURE, "TIFF", compression="tiff_lzw")
MODES = {
    "PNG": "1 L LA P RGB RGBA",
    "JPEG": "L RGB",
    "WEBP": "RGB RGBA",
    "BMP": "1 L P RGB RGBA",
    "TIFF": "1 L LA P RGB RGBA CMYK",
    "PPM": "1 L RGB",
    "GIF": "L P",
}


@pytest.mark.parametrize(
    ("form", "mode"), [(form, mode) for form, modes in MODES.items() for mode in modes.split()]
)
def test_pixels_are_those_that_a_training_loader_sees(form, mode):
    data = saved(PICTURE.convert(mode), form)
    decoded = decode(data)
    assert decoded.image.dtype == np.uint8
    assert not decoded.multi_frame
    np.testing.assert_array_equal(decoded.image, as_a_loader_sees(data))


def test_cmyk_jpeg_is_within_rounding_of_a_training_loader():
    data = saved(PICTURE.convert("CMYK"), "JPEG")
    assert np.abs(decode(data).image.astype(int) - as_a_loader_sees(data)).max() <= 1


@pytest.mark.parametrize("form", ["PNG", "TIFF", "WEBP"])
def test_colours_under_transparency_are_kept(form):
    hidden = Image.fromarray(np.dstack([PIXELS, np.zeros(PIXELS.shape[:2], np.uint8)]))
    data = saved(hidden, form, lossless=True, exact=True)
    np.testing.assert_array_equal(decode(data).image, PIXELS)


@pytest.mark.parametrize("suffix", [".png", ".tiff", ".pnm"])
@pytest.mark.parametrize("channels", [1, 3])
def test_sixteen_bits_are_scaled_not_clipped(suffix, channels):
    plain = PIXELS[..., :channels]
    data = cv2.imencode(suffix, plain[..., ::-1].astype(np.uint16) * 257)[1].tobytes()
    np.testing.assert_array_equal(decode(data).image, np.broadcast_to(plain, PIXELS.shape))


def test_a_ppm_with_comments_and_a_small_maximum_is_scaled():
    assert decode(b"P5 # made by hand\n2 1\n15\n\x0f\x05").image.tolist() == [[[255] * 3, [85] * 3]]
    assert decode(b"P3 1 1 255 1 2 3\n").image.tolist() == [[[1, 2, 3]]]


@pytest.mark.parametrize("form", ["JPEG", "PNG", "WEBP"])
def test_the_first_reading_ignores_exif_rotation(form):
    exif = Image.Exif()
    exif[0x0112] = 6
    np.testing.assert_array_equal(
        decode(saved(PICTURE, form, exif=exif)).image, as_a_loader_sees(FILES[form])
    )


@pytest.mark.parametrize("form", ["GIF", "PNG", "TIFF", "WEBP", "MPO"])
def test_the_first_reading_is_the_first_frame(form):
    data = saved(PICTURE, form, save_all=True, append_images=[Image.fromarray(255 - PIXELS)])
    decoded = decode(data)
    assert decoded.multi_frame
    np.testing.assert_array_equal(decoded.image, as_a_loader_sees(data))


@given(st.integers(5, 100))
def test_jpeg_quality_is_the_one_that_it_was_saved_with(quality):
    assert decode(saved(PICTURE, "JPEG", quality=quality)).jpeg_quality == quality


def test_a_lossless_file_has_no_quality():
    assert decode(FILES["PNG"]).jpeg_quality == 0


@pytest.mark.parametrize("name", FILES)
def test_a_file_cut_anywhere_is_refused_unless_every_pixel_survives(name, capfd):
    data, whole = FILES[name], decode(FILES[name]).image
    for length in range(0, len(data), 7):
        try:
            image = decode(data[:length]).image
        except ImageError:
            continue
        np.testing.assert_array_equal(image, whole)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("name", ["JPEG", "progressive"])
@pytest.mark.parametrize("quirk", ["none", "padding", "revision"])
def test_a_jpeg_that_was_cut_and_closed_again_is_refused(name, quirk):
    """libjpeg reports only its first complaint, so a harmless one must not hide the damage."""
    data = FILES[name]
    if quirk == "padding":
        data = data.replace(b"\xff\xdb", b"\0\0\xff\xdb", 1)
    elif quirk == "revision":
        data = data.replace(b"JFIF\0\x01", b"JFIF\0\x02")
    np.testing.assert_array_equal(decode(data).image, as_a_loader_sees(FILES[name]))
    with pytest.raises(ImageError, match="damaged JPEG"):
        decode(data[:-60] + b"\xff\xd9")


def test_a_png_with_a_changed_byte_is_refused():
    data = bytearray(FILES["PNG"])
    data[200] ^= 1
    with pytest.raises(ImageError, match="damaged PNG"):
        decode(bytes(data))


def _declaring(form, side):
    data = bytearray(FILES[form])
    if form == "PNG":
        data[8:33] = chunk(b"IHDR", struct.pack(">II", side, side) + data[24:29])
    elif form == "JPEG":
        struct.pack_into(">HH", data, data.index(b"\xff\xc0") + 5, side, side)
    elif form == "BMP":
        struct.pack_into("<ii", data, 18, side, side)
    elif form == "GIF":
        struct.pack_into("<HH", data, 6, side, side)
    elif form == "TIFF":
        for tag, old in ((256, 28), (257, 20)):
            data = data.replace(*(struct.pack("<HHII", tag, 4, 1, v) for v in (old, side)))
    else:
        data = data.replace(b"28 20", b"%d %d" % (side, side), 1)
    return bytes(data)


@pytest.mark.parametrize("form", ["PNG", "JPEG", "BMP", "GIF", "TIFF", "PPM"])
@pytest.mark.parametrize("side", [8001, 60_000])
def test_a_declared_size_past_the_limit_is_refused(form, side):
    with pytest.raises(ImageError, match=r"too large.*64,000,000 pixels"):
        decode(_declaring(form, side))


def test_compressed_text_in_a_png_never_reaches_the_decoder():
    text = PngImagePlugin.PngInfo()
    text.add_text("note", "a" * 100_000, zip=True)
    assert headers.bare_png(saved(PICTURE, "PNG", pnginfo=text)) == (FILES["PNG"], False, True)


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (b"", "empty file"),
        (b"<html>404</html>", "not an image"),
        (b"\0\0\0\x18ftypheic" + bytes(20), "HEIF images are not read"),
        (FILES["JPEG"].replace(b"\xff\xc0\0\x11\x08", b"\xff\xc1\0\x11\x0c"), "12-bit"),
        (FILES["JPEG"].replace(b"\x08\0\x14\0\x1c", b"\x08\0\0\0\x1c"), "DNL"),
        (FILES["progressive"][:-2] + b"\xff\xda" * 1001 + b"\xff\xd9", "1,000 scans"),
        (b"P6 0 5 255\n", "size of 0×5"),
        (b"P6 1 1 0\nabc", "maximum of 0"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_its_cause(data, reason):
    with pytest.raises(ImageError, match=reason):
        decode(data)


@pytest.mark.parametrize("name", FILES)
@given(changes=st.lists(st.tuples(st.integers(0, 200), st.integers(0, 255)), max_size=4))
def test_any_header_gives_an_image_or_an_image_error(name, changes):
    data = bytearray(FILES[name])
    for at, value in changes:
        data[at] = value
    try:
        image = decode(bytes(data)).image
    except ImageError as error:
        assert changes and str(error)
    else:
        assert (image.dtype, image.shape[2:]) == (np.uint8, (3,)) and image.size


@pytest.mark.parametrize(
    "text", [b"BMW, Audi and other classes", b"P1 is the first phase", b"path,label\n", b"MM\n"]
)
def test_text_is_not_taken_for_an_image(text):
    assert headers.image_format(text) is None


@pytest.mark.parametrize(("suffix", "depth"), [(".png", "u1"), (".jpg", "u1"), (".png", "u2")])
def test_a_header_gives_the_size_unless_the_depth_must_be_measured_too(suffix, depth):
    data = cv2.imencode(suffix, np.zeros((9, 14, 3), depth))[1].tobytes()
    assert headers.stated_size(data) == ((9, 14) if depth == "u1" else None)
