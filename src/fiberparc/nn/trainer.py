"""The training loop: seeded step by step, so that a run resumed from its checkpoint equals an unbroken one."""

import hashlib
import json
import time
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors import safe_open
from safetensors.torch import save_file
from torch import Tensor, nn

from fiberparc.errors import InputError, log
from fiberparc.geometry.streamlines import Array
from fiberparc.io.atomic import whole_file
from fiberparc.nn.device import resolve_device
from fiberparc.nn.encoders import Normed
from fiberparc.nn.optimiser import Optimiser
from fiberparc.nn.schedule import Schedule

CHECKPOINT_SECONDS = 15
"""The least time between checkpoints."""
_REPORTS = 20


@dataclass(frozen=True)
class Batch:
    """What a loss function gets: the step, the indices of its examples, and a generator for anything else."""

    step: int
    rows: Array
    random: np.random.Generator
    epoch: int


class Trainer:
    """Runs the phases of one training. `history` holds each phase's curve: step, loss and validation score."""

    def __init__(self, *, seed: int, device: str, effort: float = 1, checkpoints: Path | None = None) -> None:
        self.seed, self.effort, self.checkpoints = seed, effort, checkpoints
        self.device = resolve_device(device)
        self.history: dict[str, list[list[Any]]] = {}
        self._digest = hashlib.sha256(str(seed).encode())
        # Sums split over threads round differently, and training amplifies that into different labels.
        torch.set_num_threads(1)
        torch.manual_seed(seed)

    def depends_on(self, *inputs: object) -> None:
        """Name the data and settings, so that a checkpoint of any other training is never picked up."""
        for item in inputs:
            self._digest.update(item.tobytes() if isinstance(item, np.ndarray) else repr(item).encode())

    def tensor(self, values: Array) -> Tensor:
        return torch.as_tensor(np.ascontiguousarray(values), device=self.device)

    def fit(
        self,
        phase: str,
        module: nn.Module,
        schedule: Schedule,
        examples: int,
        loss: Callable[[Batch], Tensor],
        validate: Callable[[], float] | None = None,
    ) -> None:
        """Minimise `loss`. With `validate`, end on the weights that it scored highest."""
        schedule = schedule.sized(examples, self.effort)
        self.depends_on(phase, schedule)
        module.to(self.device)
        hidden = [own.linear.weight for own in module.modules() if isinstance(own, Normed) and schedule.orthogonal]
        optimiser = Optimiser(module, schedule.decay, [own for own in hidden if own.shape[1] > 3])
        path = self.checkpoints and self.checkpoints / f"{self._digest.hexdigest()[:20]}.safetensors"
        curve, best = _restore(path, module, optimiser) if path and path.exists() else ([], {})
        first = curve[-1][0] if curve else 0
        if first:
            log.info(f"{phase}: carrying on from the checkpoint at step {first} of {schedule.steps}")
        per_epoch, key = examples // schedule.batch, [self.seed, zlib.crc32(phase.encode())]
        interval = max(1, min(schedule.steps // _REPORTS, 500))
        losses, saved = [], -np.inf
        module.train()
        for step in range(first, schedule.steps):
            epoch, position = divmod(step, per_epoch)
            if step == first or not position:
                order = np.random.default_rng([*key, 0, epoch]).permutation(examples)
            random = np.random.default_rng([*key, 1, step])
            generators = torch.cuda.default_generators if self.device == "cuda" else [torch.default_generator]
            for generator in generators:
                generator.manual_seed(int(random.integers(2**31)))
            if module.training != schedule.gathers_statistics(step):
                module.train(not module.training)
            value = loss(Batch(step, order[position * schedule.batch :][: schedule.batch], random, epoch))
            value.backward()
            optimiser.descend(schedule.rate_at(step))
            losses.append(value.detach())
            finished = step + 1 == schedule.steps
            if (step + 1) % interval == 0 or finished:
                best = _report(phase, module, curve, best, validate, step + 1, schedule.steps, losses)
                if path and (finished or time.monotonic() - saved > CHECKPOINT_SECONDS):
                    _save(path, module, optimiser, curve, best)
                    saved = time.monotonic()
        module.load_state_dict(best or module.state_dict())
        module.eval()
        self.history[phase] = curve
        torch.manual_seed(sum(key))  # for the next phase's initial weights, whether or not this one was resumed


def _report(
    phase: str,
    module: nn.Module,
    curve: list[list[Any]],
    best: dict[str, Tensor],
    validate: Callable[[], float] | None,
    step: int,
    steps: int,
    losses: list[Tensor],
) -> dict[str, Tensor]:
    """Add a point to the curve and show it. Returns the best weights so far."""
    loss, score = float(torch.stack(losses).mean()), None
    losses.clear()
    if not np.isfinite(loss):
        raise InputError(f"{phase} diverged at step {step}. Check that the streamlines are in millimetres.")
    if validate:
        module.eval()
        with torch.no_grad():
            score = validate()
        if all(score >= point[2] for point in curve):
            best = {name: values.clone() for name, values in module.state_dict().items()}
    curve.append([step, loss, score])
    log.info(
        f"{phase}: step {step} of {steps}, loss {loss:.4g}" + ("" if score is None else f", validation {score:.4f}")
    )
    return best


def _save(path: Path, module: nn.Module, optimiser: Optimiser, curve: list, best: dict[str, Tensor]) -> None:
    parts = {"module": module.state_dict(), "best": best, **optimiser.state_dict()["state"]}
    tensors = {f"{part}/{name}": own.cpu().contiguous() for part, named in parts.items() for name, own in named.items()}
    with whole_file(path) as partial:
        save_file(tensors, partial, {"curve": json.dumps(curve)})


def _restore(path: Path, module: nn.Module, optimiser: Optimiser) -> tuple[list[list[Any]], dict[str, Tensor]]:
    parts: dict[str, dict[str, Tensor]] = {"best": {}}
    with safe_open(path, "pt") as file:
        curve = json.loads(file.metadata()["curve"])
        for key in file.keys():  # noqa: SIM118
            part, _, name = key.partition("/")
            parts.setdefault(part, {})[name] = file.get_tensor(key).clone()
    module.load_state_dict(parts.pop("module"))
    best = parts.pop("best")
    optimiser.load_state_dict(optimiser.state_dict() | {"state": {int(index): own for index, own in parts.items()}})
    return curve, best
