"""What kind of device the programs run on, and how much it holds."""

import os
from typing import Any

import jax

# Of a GPU's bytes, in the largest array of a block. A model has tens of that size at once.
BYTES_PER_NUMBER = 512


def device() -> Any:
    chosen = jax.config.jax_default_device  # a device, a platform or None
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def on_cpu() -> bool:
    return device().platform == "cpu"


def num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def memory() -> int | None:
    """In bytes, where the system tells."""
    available = (device().memory_stats() or {}).get("bytes_limit")
    if available is None and hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return available


def block_numbers(on_a_cpu: int) -> int:
    """In the largest array of a block: what a CPU's cache holds, or what keeps a GPU full."""
    return on_a_cpu if on_cpu() else max((memory() or 0) // BYTES_PER_NUMBER, on_a_cpu)
