"""A trigger's finished detector, as calibration sees it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from torch import nn

from vbd_train.dataset import Rows
from vbd_train.findings import PoisonedModel
from vbd_train.overlays.detect.training import TRIAL_BLENDS, examples
from vbd_train.overlays.values import Context, Trigger, TriggerGroup


@dataclass(frozen=True)
class Scorer:
    detector: nn.Module
    gradient_of: PoisonedModel | None
    logits: Callable[[Rows], np.ndarray]
    blended: np.ndarray  # the logits of held-out blends


def pixel_scorer(context: Context, group: TriggerGroup, trigger: Trigger, pool: Rows) -> Scorer:
    detector = group.detector(trigger.origin)
    blended = examples(group, [trigger.site], pool, TRIAL_BLENDS, context.rng, varied=False)[1]
    logits = partial(detector.logits, group.background.images)
    return Scorer(detector, None, logits, detector.net.judge(blended))
