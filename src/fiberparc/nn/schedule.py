"""How long and how fast a phase of training runs."""

import math
from dataclasses import dataclass, replace
from typing import Literal


@dataclass(frozen=True)
class Schedule:
    """A phase lasts `steps`, or else `epochs` passes over its data, within `limits` steps.

    After the share `settle` of it, batch norm keeps its running statistics and dropout stops. A small batch's
    own statistics move every streamline by millimetres, which blurs the borders between clusters.
    `decay` is AdamW's, and with `orthogonal` the hidden layers take Muon's steps.
    """

    rate: float
    batch: int
    steps: int = 0
    epochs: float = 0
    shape: Literal["constant", "one-cycle", "restarts", "staircase"] = "one-cycle"
    limits: tuple[int, int] = (1, 10**9)
    settle: float = 1.0
    decay: float = 0.0
    orthogonal: bool = False

    def sized(self, examples: int, effort: float) -> "Schedule":
        """With `steps` and `batch` settled for so many examples, and the steps multiplied by `effort`."""
        batch = min(self.batch, examples)
        steps = self.steps or min(max(self.epochs * examples / batch, self.limits[0]), self.limits[1])
        return replace(self, batch=batch, steps=max(2, round(steps * effort)))

    def gathers_statistics(self, step: int) -> bool:
        """However short the phase, the running statistics need some tens of steps to arrive."""
        return self.settle > 0 and step < max(self.settle * self.steps, 40)

    def rate_at(self, step: int) -> float:
        done = step / self.steps
        if self.shape == "one-cycle":
            return self.rate * min(0.04 + done / 0.1, (1 + math.cos(math.pi * max(done - 0.1, 0) / 0.9)) / 2)
        if self.shape == "restarts":  # three cosine cycles, each twice as long as the last
            cycle = int(math.log2(1 + 7 * done))
            return self.rate * (1 + math.cos(math.pi * ((1 + 7 * done) / 2**cycle - 1))) / 2
        if self.shape == "staircase":  # DMVFC's tenfold drop every 200 of 450 epochs
            return self.rate * 0.1 ** int(done * 450 / 200)
        return self.rate
