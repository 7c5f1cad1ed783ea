"""Checks on what users pass, made before anything is compiled."""

import operator
from typing import Any

import numpy as np

from jaxmc.runtime import devices
from jaxmc.runtime.pytrees import is_traced

LARGEST_COUNT = 2**31 - 2**22  # counters are 32-bit, and the last round may run over


def count(name: str, value: Any, least: int = 1) -> int:
    if is_traced(value):
        raise TypeError(
            f"{name} sets a shape, so it cannot be traced. Close over it, or mark it static in "
            "jax.jit."
        )
    if isinstance(value, bool) or not hasattr(value, "__index__") or np.ndim(value):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    number = operator.index(value)
    if number < least:
        raise ValueError(f"{name} must be at least {least}, not {number}.")
    if number > LARGEST_COUNT:
        raise ValueError(
            f"{name}={number:,} is too large for memory and for 32-bit counters. Split the run."
        )
    return number


def scalar(name: str, value: Any, *, positive: bool = False, infinite: bool = False) -> Any:
    """A real number, possibly traced."""
    if np.ndim(value) or not (is_traced(value) or np.asarray(value).dtype.kind in "iuf"):
        raise TypeError(f"{name} must be a single number, not {value!r}. Use jax.vmap for a batch.")
    if is_traced(value):
        return value
    number = float(value)
    if np.isnan(number) or (np.isinf(number) and not infinite) or (positive and number <= 0):
        raise ValueError(f"{name} must be a {'positive, ' * positive}finite number, not {number}.")
    return number


def fits_in_memory(name: str, num_bytes: int) -> None:
    """Refuse an output that exceeds the device's memory, rather than let the system kill the
    process.
    """
    available = devices.memory()
    if available is not None and num_bytes > available:
        raise ValueError(
            f"{name} is too large: the run needs about {num_bytes / 1e9:,.0f} GB of memory, and "
            f"there are {available / 1e9:,.0f} GB. Ask for less, or use jaxmc.integrate, which "
            "keeps no draws."
        )
