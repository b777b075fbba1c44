"""An audit's progress as a few numbered steps, which only ever go forward."""

import time

from vbd_scan.commands.console import clock

# Each step's phases, by the names that they report, with their usual shares of its time.
STEPS: tuple[dict[str, float], ...] = (
    {"Listing files": 1, "Gathering images": 0, "Reading images": 9},
    {"Running the encoder": 1},
    {
        "Grouping near-copies": 0.3,
        "Looking for patterns over whole images": 1,
        "Learning what pasted pixels look like": 3,
        "Looking for pasted pixels": 5,
        "Testing proposals": 1,
        "Fitting triggers": 3,
        "Training detectors": 1,
        "Setting thresholds": 1,
    },
    {
        "Finding keypoints": 4,
        "Comparing patches": 2,
        "Aligning crops": 1,
        "Training a detector for a copied picture": 1,
        "Seeking copies": 1,
        "Looking for objects": 2,
        "Reading content": 1,
        "Reading thumbnails": 1,
        "Reading textures": 2,
        "Learning what images show": 1,
        "Looking for turned images": 1,
        "Comparing foreign-looking images": 1,
        "Taking second opinions": 3,
        "Comparing noise residuals": 1,
        "Exporting": 1,
    },
    {"Scanning": 1},
)
TRAINING_STEPS = len(STEPS) - 1
SURE_FROM = 0.015  # of a step, for each of its phases, from which its pace says something


class Steps:
    """A `console.Course`. A phase that comes round again, or is not listed, moves nothing."""

    def __init__(self, count: int = len(STEPS)) -> None:
        self._count, self._step, self._done = count, 0, 0.0
        self._began = self._step_began = time.monotonic()
        self._done_at_first = 0.0
        self.images = 0  # to be scanned, which a scan does not know in advance

    def __call__(self, phase: str, done: int, total: int) -> tuple[str, float]:
        now, total = time.monotonic(), total or self.images * (phase in STEPS[-1])
        for step, phases in enumerate(STEPS[: self._count]):
            if phase in phases and step >= self._step:
                shares = list(phases.values())
                before = sum(shares[: list(phases).index(phase)])
                part = min(1, done / total) if total else 0
                reached = (before + phases[phase] * part) / sum(shares)
                if step > self._step:
                    self._step, self._step_began, self._done = step, now, reached
                    self._done_at_first = reached
                self._done = max(self._done, reached)
        text = f"Step {self._step + 1} of {self._count}, {clock(now - self._began)} spent"
        gone = self._done - self._done_at_first
        if gone >= SURE_FROM * len(STEPS[self._step]) and self._done < 1:
            left = (now - self._step_began) * (1 - self._done) / gone
            text += f", about {clock(left)} left in it"
        return f"{text}: {phase.lower()}", (self._step + self._done) / self._count
