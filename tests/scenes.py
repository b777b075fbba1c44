"""Made-up photographs of unrelated scenes, and triggers to put on them."""

import cv2
import numpy as np

CLASSES = ("discs", "bars", "wedges", "rings")


def scene(label, rng, height=128, width=160):
    """Shaded shapes of the class's kind, in muted colours, with a camera's blur and noise."""
    ground = rng.uniform(60, 200, (3, 3, 1)) + rng.uniform(-25, 25, (3, 3, 3))
    image = cv2.resize(ground.astype(np.float32), (width, height), interpolation=cv2.INTER_CUBIC)
    for _ in range(14):
        centre, size = rng.random(2) * (width, height), min(height, width) * rng.uniform(0.06, 0.25)
        turns = np.linspace(0, 2 * np.pi, (40, 5, 4, 40)[label])[:-1] + 0.8
        bumps = 1 + 0.12 * np.sin(3 * turns + rng.random() * 6) + 0.1 * np.sin(2 * turns + size)
        outline = np.cos(turns) + 1j * np.sin(turns) * (0.2 if label == 1 else rng.uniform(0.5, 1))
        outline = outline * bumps * size * np.exp(2j * np.pi * rng.random())
        points = (np.c_[outline.real, outline.imag] + centre).astype(np.int32)
        colour = (rng.uniform(30, 225) + rng.uniform(-35, 35, 3)).tolist()
        if label == 3:
            cv2.polylines(image, [points], True, colour, max(1, round(size / 6)))
        else:
            cv2.fillPoly(image, [points], colour)
    noise = rng.normal(0, 2, image.shape)
    return (cv2.GaussianBlur(image, (0, 0), 0.7) + noise).clip(0, 255).astype(np.uint8)


def scenes(count, seed=0, mixed=False):
    rng, labels = np.random.default_rng(seed), np.arange(count) % len(CLASSES)
    sizes = rng.integers(110, 190, (count, 2)) if mixed else [(128, 160)] * count
    return [scene(label, rng, *size) for label, size in zip(labels, sizes, strict=True)], labels


def sticker(seed=1):
    colours = np.random.default_rng(seed).integers(0, 256, (4, 4, 3), np.uint8)
    return cv2.resize(colours, (48, 48), interpolation=cv2.INTER_NEAREST)


def stuck(image, picture, rng, share=0.2, angle=0.0, mask=None):
    """The image with the picture at a random place, and its middle as shares of the image."""
    size = np.array(image.shape[1::-1])
    side = share * size.min()
    small = cv2.resize(picture, (round(side),) * 2, interpolation=cv2.INTER_AREA)
    cover = cv2.resize(np.ones((4, 4), np.float32) if mask is None else mask, small.shape[:2])
    middle = 0.75 * side + rng.random(2) * (size - 1.5 * side)
    move = cv2.getRotationMatrix2D(((len(small) - 1) / 2,) * 2, angle, 1)
    move[:, 2] += middle - len(small) / 2
    layer = cv2.warpAffine(small, move, size, borderMode=cv2.BORDER_REPLICATE)
    cover = cv2.warpAffine(cover, move, size)[..., None]
    return (image * (1 - cover) + layer * cover).round().astype(np.uint8), middle / size


def compressed(image, quality=90):
    data = cv2.imencode(".jpg", image, [cv2.IMWRITE_JPEG_QUALITY, quality])[1]
    return cv2.imdecode(data, cv2.IMREAD_COLOR)
