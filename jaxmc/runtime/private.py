"""Everything that jaxmc uses of JAX and NumPyro beyond their public interfaces.

A new version of either can break this module alone.
"""

from typing import Any

import jax
import numpyro
from jax.interpreters import ad, batching, mlir

Tracer = jax.core.Tracer
ShapedArray = jax.core.ShapedArray
eval_context = jax.core.eval_context

# A transform's cached inverse, and the switch for a distribution's test of its values.
INVERSE, VALIDATION = "_inv", "_validate_args"
REPLAYED = "_control_flow_done"  # marks a site that a `scan` or a `cond` has already run
PREVIOUS = "_PREV_"  # prefixes the sites of an enumerated scan's first steps
# Where each kind of mixture keeps its components.
COMPONENT, COMPONENTS = "_component_distribution", "_component_distributions"


def set_rules(primitive: Any, lowered: Any, batched: Any, like: Any) -> None:
    """Of a new primitive, which has the derivative of the one that it is `like`."""
    mlir.register_lowering(primitive, mlir.lower_fun(lowered, primitive.multiple_results))
    batching.primitive_batchers[primitive] = batched
    ad.primitive_jvps[primitive] = ad.primitive_jvps[like]


def replace(owner: Any, name: str, value: Any) -> None:
    """Set one of the attributes above, which NumPyro must still have."""
    getattr(owner, name)
    setattr(owner, name, value)


def mask_of(distribution: Any) -> Any:
    return distribution._mask


def has_own_validation(distribution: Any) -> bool:
    usual = numpyro.distributions.Distribution._validate_sample
    return type(distribution)._validate_sample is not usual


def collected_states(mcmc: Any) -> Any:
    return mcmc._states


def run_arguments(mcmc: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
    return mcmc._args, mcmc._kwargs


def potential_of(kernel: Any) -> Any:
    return getattr(kernel, "_potential_fn", None)


def mark_initialised(kernel: Any, initialised: bool) -> None:
    """`MCMC` calls a kernel's `init` again on resuming, unless it has this mark."""
    kernel._sample_fn = initialised or None
