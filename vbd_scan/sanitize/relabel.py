"""The paper's other remedy: give a poisoned image the runner-up class of the poisoned model."""

import numpy as np

from vbd_scan.bundle.manifest import Bundle
from vbd_scan.datasets.sources import Source
from vbd_scan.engine.runtime import Session
from vbd_scan.errors import ImageError, VbdError
from vbd_scan.imaging.decode import decode
from vbd_scan.verdict import Verdict


class Relabeller:
    def __init__(self, bundle: Bundle) -> None:
        self._bundle = bundle
        self._sessions: dict[str, Session] = {}

    def runner_up(self, source: Source, verdict: Verdict) -> str | None:
        """The likeliest class but its label. None unless the trigger aims at that label."""
        manifest = self._bundle.manifest
        if source.label is None or verdict.target_class not in (None, source.label):
            return None
        wanted = next(t.simple_model for t in manifest.triggers if t.id == verdict.trigger)
        model = max(manifest.simple_models, key=lambda m: (m.id == wanted, m.accuracy))
        try:
            image = model.view.of(decode(source.read()).image)
        except ImageError:
            return None
        if model.id not in self._sessions:
            self._sessions[model.id] = Session(self._bundle.files[model.model])
        logits = self._sessions[model.id].run(images=np.ascontiguousarray(image[None]))
        if logits.shape != (1, len(manifest.classes)) or not np.isfinite(logits).all():
            raise VbdError(f"The bundle's {model.model} gives no class scores. Train it again.")
        ranked = (manifest.classes[at] for at in np.argsort(-logits[0], kind="stable"))
        return next((name for name in ranked if name != source.label), None)
