"""The width of vectors and the size of register tiles that suit the processor.

They follow from the features that numba compiles for, which are part of a cached kernel's key.
"""

import platform
from typing import NamedTuple

import numba
from numba.core.codegen import get_host_cpu_features


class RegisterLayout(NamedTuple):
    """How the kernels use the vector registers."""

    lanes: int
    """The float64 in one vector."""
    panel: int
    """The side of a tile. Its sums, its weighted columns and a plain one each take a register."""
    interleaved: int
    """The vectors that go through a polynomial side by side, to hide each other's latency."""


def shape_for(machine: str, features: str) -> RegisterLayout:
    """Return the shape for an architecture and LLVM's list of its features."""
    present = features.split(",")
    if "+avx512f" in present:
        return RegisterLayout(8, 5, 4)
    if "+avx" in present:
        return RegisterLayout(4, 3, 4)
    # NEON has 32 registers, as AVX-512 does. The others have 16.
    return (
        RegisterLayout(2, 5, 4)
        if machine.lower() in ("aarch64", "arm64")
        else RegisterLayout(2, 3, 4)
    )


def _features() -> str:
    chosen = numba.config.CPU_FEATURES
    return str(get_host_cpu_features() if chosen is None else chosen)


LANES, PANEL, _INTERLEAVED = shape_for(platform.machine(), _features())
STRIP = LANES * _INTERLEAVED
