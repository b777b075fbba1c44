"""Running each of a bundle's graphs on the GPU and on the CPU, and comparing what they give.

Scores would not do: they saturate, so on clean images a GPU that finds nothing would pass.
"""

from collections.abc import Callable, Iterator
from functools import partial

import cv2
import numpy as np

from vbd_scan.bundle.manifest import Bundle, Manifest
from vbd_scan.bundle.pictures import mask_of, member_image
from vbd_scan.engine.encoding import Encoding, patch_grid
from vbd_scan.engine.runtime import Session
from vbd_scan.engine.scoring import Pixels
from vbd_scan.engine.template import cosines
from vbd_scan.errors import VbdError
from vbd_scan.imaging.views import AnyView, Image, View, stacked

LOGIT_TOLERANCE = 0.02  # whitening cancels large terms, so float32 leaves the third decimal open
RELATIVE_TOLERANCE = 1e-3
GRADIENT_TOLERANCE = 0.05  # of its norm: rounding flips a few ReLUs, and each moves a patch of it
TOKEN_COSINE = 0.97  # a rounding that flips one int8 value is as loud as the int8 itself: 0.99
GATE_FLIPS = 1  # pairs in a batch that rounding may take to a prefilter's other side
IMAGES_AT_ONCE = 16
MADE_UP_CARRIERS = 6
_MADE_UP_SIDE = 8  # of the noise that is enlarged into a picture

Inputs = dict[str, np.ndarray]
Agrees = Callable[[np.ndarray, np.ndarray], bool]


def rehearse(bundle: Bundle, pixels: Pixels | None = None) -> int:
    """Raise VbdError unless the devices agree. Gives the number of graphs.

    `pixels` has the same images in each of `all_views`. Without it, some are made up.
    """
    pixels = pixels or in_views(_made_up(bundle), all_views(bundle.manifest))
    trials = list(_trials(bundle, pixels))
    try:
        for graph, feed, agrees in trials:
            _compare(bundle, graph, feed(), agrees)
    except VbdError as error:
        raise VbdError(f"{str(error).rstrip('.')}. Scan with --device cpu.") from error
    return len({graph for graph, _, _ in trials})


def all_views(manifest: Manifest) -> set[AnyView]:
    witnesses = [trigger.witness for trigger in manifest.triggers]
    parts = [*manifest.simple_models, *manifest.fused, manifest.label_evidence, *witnesses]
    views: set[AnyView] = {t.searched or t.view for t in manifest.triggers}
    return views | {part.view for part in (*parts, manifest.encoder) if part and part.view}


def in_views(images: Iterator[Image], views: set[AnyView]) -> Pixels:
    shown = [{view: view.of(image).copy() for view in views} for image in images]
    return {view: stacked(view, [one[view] for one in shown]) for view in views}


def _compare(bundle: Bundle, graph: str, feed: Iterator[Inputs], agrees: Agrees) -> None:
    name = f"The bundle's {graph}"
    cpu, gpu = (Session(bundle.files[graph], device, name=name) for device in ("cpu", "cuda"))
    for inputs in feed:
        wanted, found = cpu.run(**inputs), gpu.run(**inputs)
        if wanted.shape != found.shape:
            raise VbdError(f"{name} gives another shape on the GPU than on the CPU")
        if not agrees(wanted, found):
            most = np.abs(wanted - found).max()
            raise VbdError(f"The GPU differs from the CPU by up to {most:.3g} on {graph}")


def _trials(
    bundle: Bundle, pixels: Pixels
) -> Iterator[tuple[str, Callable[[], Iterator[Inputs]], Agrees]]:
    manifest = bundle.manifest
    models = {model.id: model for model in manifest.simple_models}

    def images(view: View, **constant: object) -> Iterator[Inputs]:
        for start in range(0, len(pixels[view]), IMAGES_AT_ONCE):
            some = pixels[view][start : start + IMAGES_AT_ONCE]
            yield {"images": some} | {k: np.array([v] * len(some)) for k, v in constant.items()}

    def gradients(model: str, target: int) -> Iterator[Inputs]:
        session = Session(bundle.files[models[model].gradient])
        for inputs in images(models[model].view, classes=np.int64(target)):
            yield {"gradient": session.run(**inputs)}

    def singly(view: AnyView) -> Iterator[Inputs]:
        return ({"images": np.ascontiguousarray(image[None])} for image in pixels[view])

    def encoded(part: str) -> Iterator[Inputs]:
        """What the encoder reads of each image, or the `patches` or all `tokens` that it gives."""
        assert manifest.encoder
        encoder = manifest.encoder
        encoding = Encoding(bundle.files[encoder.graph], encoder.side, encoder.step)
        for image in pixels[encoder.view][:IMAGES_AT_ONCE]:
            if part == "images":
                yield {"images": encoding.resized(image)[None]}
                continue
            tokens, shape = encoding.tokens(image), encoding.shape_for(image)
            yield {"tokens": patch_grid(tokens, shape) if part == "patches" else tokens}

    if manifest.encoder:
        yield manifest.encoder.graph, partial(encoded, "images"), _tokens_agree
    for model in manifest.simple_models:
        yield model.model, partial(images, model.view), _logits_agree
        yield model.gradient, partial(images, model.view, classes=np.int64(0)), _gradients_agree
    for trigger in manifest.triggers:
        feed = partial(images, trigger.view)
        if trigger.reads == "gradient":
            target = manifest.classes.index(trigger.target_class or "")
            feed = partial(gradients, trigger.simple_model or "", target)
        if trigger.kind == "region":
            feed = (
                partial(singly, trigger.searched)
                if trigger.searched
                else partial(encoded, "patches")
            )
        yield trigger.detector, feed, _hits_agree if trigger.kind == "region" else _logits_agree
        if trigger.heat:
            yield trigger.heat, feed, _logits_agree
        if witness := trigger.witness:
            feed = partial(images, witness.view) if witness.view else partial(encoded, "tokens")
            yield witness.graph, feed, _logits_agree
    for fused in manifest.fused:
        for own, agrees in ((True, _logits_agree), (False, _gated_logits_agree)):
            yield fused.graph, partial(images, fused.view, own=[own] * len(fused.triggers)), agrees
    if evidence := manifest.label_evidence:
        yield evidence.graph, partial(images, evidence.view), _logits_agree


def _made_up(bundle: Bundle) -> Iterator[Image]:
    """Noise, a smooth picture, and such pictures with the first triggers on them."""
    rng = np.random.default_rng(0)

    def picture(view: View) -> Image:
        noise = rng.integers(0, 256, (_MADE_UP_SIDE, _MADE_UP_SIDE, 3), np.uint8)
        return np.asarray(cv2.resize(noise, (view.width, view.height)), np.uint8)

    usual = bundle.manifest.preprocess
    yield rng.integers(0, 256, (usual.height, usual.width, 3), np.uint8)
    yield picture(usual)
    for trigger in bundle.manifest.triggers[:MADE_UP_CARRIERS]:
        mask, pattern = mask_of(bundle, trigger), member_image(bundle, trigger.pattern)
        yield np.where(mask[..., None], pattern, picture(trigger.view))


def _close(wanted: np.ndarray, found: np.ndarray) -> np.ndarray:
    return np.isclose(found, wanted, RELATIVE_TOLERANCE, LOGIT_TOLERANCE, equal_nan=True)


def _logits_agree(wanted: np.ndarray, found: np.ndarray) -> bool:
    return bool(_close(wanted, found).all())


def _hits_agree(wanted: np.ndarray, found: np.ndarray) -> bool:
    """Hits of one logit may come in either order, so only the logits are compared."""
    return _logits_agree(wanted[:1, :1], found[:1, :1])


def _tokens_agree(wanted: np.ndarray, found: np.ndarray) -> bool:
    return bool(cosines(wanted.astype(np.float32), found.astype(np.float32)).mean() >= TOKEN_COSINE)


def _gated_logits_agree(wanted: np.ndarray, found: np.ndarray) -> bool:
    return bool(np.count_nonzero(~_close(wanted, found)) <= GATE_FLIPS)


def _gradients_agree(wanted: np.ndarray, found: np.ndarray) -> bool:
    return bool(np.linalg.norm(found - wanted) <= GRADIENT_TOLERANCE * np.linalg.norm(wanted))
