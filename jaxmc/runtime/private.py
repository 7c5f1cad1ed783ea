"""Everything that jaxmc uses of JAX and NumPyro beyond their public interfaces.

A new version of either can break this module alone, and then says what it lacks.
"""

from typing import Any

import jax
import numpyro


def _require(owner: Any, name: str) -> Any:
    try:
        return getattr(owner, name)
    except AttributeError:
        label = getattr(owner, "__name__", type(owner).__name__)
        raise ImportError(
            f"jaxmc needs {label}.{name}, which JAX {jax.__version__} with NumPyro "
            f"{numpyro.__version__} does not have. Upgrade jaxmc, or install earlier versions of "
            "those."
        ) from None


_core = _require(jax, "core")
Tracer = _require(_core, "Tracer")
ShapedArray = _require(_core, "ShapedArray")
eval_context = _require(_core, "eval_context")

# A transform's cached inverse, and the switch for a distribution's test of its values.
INVERSE, VALIDATION = "_inv", "_validate_args"
REPLAYED = "_control_flow_done"  # marks a site that a `scan` or a `cond` has already run
PREVIOUS = "_PREV_"  # prefixes the sites of an enumerated scan's first steps
# Where each kind of mixture keeps its components.
COMPONENT, COMPONENTS = "_component_distribution", "_component_distributions"


def replace(owner: Any, name: str, value: Any) -> None:
    """Set one of the attributes above, which NumPyro must still have."""
    _require(owner, name)
    setattr(owner, name, value)


def mask_of(distribution: Any) -> Any:
    return _require(distribution, "_mask")


def has_own_validation(distribution: Any) -> bool:
    usual = _require(numpyro.distributions.Distribution, "_validate_sample")
    return _require(type(distribution), "_validate_sample") is not usual


def collected_states(mcmc: Any) -> Any:
    return _require(mcmc, "_states")


def run_arguments(mcmc: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
    return _require(mcmc, "_args"), _require(mcmc, "_kwargs")


def potential_of(kernel: Any) -> Any:
    return getattr(kernel, "_potential_fn", None)


def mark_initialised(kernel: Any, initialised: bool) -> None:
    """`MCMC` calls a kernel's `init` again on resuming, unless it has this mark."""
    kernel._sample_fn = initialised or None
