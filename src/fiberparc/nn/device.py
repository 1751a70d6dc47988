"""Which hardware runs a network, decided at run time."""

import os
import re
from functools import cache
from glob import glob
from pathlib import Path

from fiberparc.errors import log

DEVICES = ("auto", "cpu", "cuda")


@cache
def resolve_device(asked: str) -> str:
    """`cpu` or `cuda`. `auto` imports torch only where a driver shows that a GPU may be there."""
    if asked == "cpu" or (asked == "auto" and not (glob("/dev/nvidia[0-9]*") or glob("/dev/dxg"))):
        return "cpu"
    import torch

    if torch.cuda.is_available():
        return "cuda"
    if asked == "cuda":
        cause = "this torch is a CPU build" if torch.version.cuda is None else "no CUDA device is visible"
        log.warning(
            f"A GPU was asked for, but {cause} (CUDA_VISIBLE_DEVICES={os.environ.get('CUDA_VISIBLE_DEVICES', '')}), "
            "so this task ran on the CPU. Check the GPU queue, and the container's GPU flags."
        )
    return "cpu"


@cache
def use_bfloat16() -> bool:
    """Whether the CPU multiplies bfloat16 natively; without that it is over 100 times slower than float32.

    `FIBERPARC_PRECISION=float32` or `bfloat16` overrides the choice.
    """
    if asked := os.environ.get("FIBERPARC_PRECISION"):
        return asked == "bfloat16"
    info = Path("/proc/cpuinfo")
    return info.exists() and re.search(r"\b(avx512_bf16|amx_bf16)\b", info.read_text()) is not None
