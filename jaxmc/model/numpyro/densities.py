"""One site's log density, guarded against the finite values that NumPyro can give for invalid
input.
"""

import copy
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from jaxmc.model.numpyro import supports
from jaxmc.model.numpyro.skeletons import OBJECTS, Recorded, leaves_of
from jaxmc.model.numpyro.supports import WRAPPERS, bounds, elementwise, layers
from jaxmc.runtime import private
from jaxmc.runtime.pytrees import Array, float_type, is_traced

SHAPE_PARAMETERS = "concentration", "concentration0", "concentration1", "df"
HARMLESS_ERROR = 10.0  # nats, at worst; it makes no false mode far out in a tail


def _any_over_last(flags: Array, count: int) -> Array:
    return jnp.any(flags, axis=tuple(range(-min(count, jnp.ndim(flags)), 0)))


def _through_wrappers(distribution: dist.Distribution, test: Any) -> Any:
    """Apply `test` to the wrapped distribution, and carry its flags out to the batch shape, masks
    respected.
    """
    if not isinstance(distribution, WRAPPERS):
        return test(distribution)
    flags = _through_wrappers(distribution.base_dist, test)
    if isinstance(distribution, dist.Independent):
        return _any_over_last(flags, distribution.reinterpreted_batch_ndims)
    if isinstance(distribution, dist.MaskedDistribution):
        return flags & private.mask_of(distribution)
    return flags


def _parts(distribution: dist.Distribution) -> list[dist.Distribution]:
    """The distributions that it is made of."""
    leaves = jax.tree.leaves(vars(distribution), is_leaf=lambda node: isinstance(node, OBJECTS))
    return [leaf for leaf in leaves if isinstance(leaf, dist.Distribution)]


def _invalid_parameters(distribution: dist.Distribution) -> Array:
    """Only bounds are tested, and as closed ones: a Poisson rate of 0 is fine, and a bad matrix
    gives NaN anyway.
    """
    invalid: Any = False
    for name, constraint in distribution.arg_constraints.items():
        value = vars(distribution).get(name)
        base = elementwise(constraint)
        if value is None or constraints.is_dependent(constraint):
            continue
        if base is constraints.simplex:
            invalid |= jnp.any(value < 0, axis=-1) | (jnp.abs(jnp.sum(value, axis=-1) - 1) > 1e-3)
        elif hasattr(base, "lower_bound") or hasattr(base, "upper_bound"):
            low, high = bounds(base)
            invalid |= _any_over_last((value < low) | (value > high), constraint.event_dim)
    for part in _parts(distribution):
        flags = invalid_parameters(part)
        invalid |= flags if part.batch_shape == distribution.batch_shape else jnp.any(flags)
    return invalid


def invalid_parameters(distribution: dist.Distribution) -> Array:
    return _through_wrappers(distribution, _invalid_parameters)


def outside_support(distribution: dist.Distribution, value: Array) -> Array:
    def test(core: dist.Distribution) -> Any:
        support = supports.of(core)
        if constraints.is_dependent(support) or supports.checks_itself(core):
            return False
        return jnp.logical_not(support(value))

    return _through_wrappers(distribution, test)


def is_missing(distribution: dist.Distribution, value: Array) -> Array:
    def test(core: dist.Distribution) -> Any:
        return _any_over_last(jnp.isnan(value), core.event_dim)

    return _through_wrappers(distribution, test)


def _masks(distribution: dist.Distribution) -> list[Any]:
    stack = layers(distribution)
    return [private.mask_of(each) for each in stack if isinstance(each, dist.MaskedDistribution)]


def is_counted(distribution: dist.Distribution) -> Array:
    """False where a mask removes the term."""
    return _through_wrappers(distribution, lambda core: True)


def masks_something(distribution: dist.Distribution) -> bool:
    return any(is_traced(mask) or not np.all(mask) for mask in _masks(distribution))


def is_masked(distribution: dist.Distribution) -> Array:
    """For each element of a value. It broadcasts."""
    masked = jnp.array(False)
    for layer in layers(distribution):
        if isinstance(layer, dist.MaskedDistribution):
            mask = jnp.asarray(private.mask_of(layer), bool)
            masked |= ~mask.reshape(mask.shape + (1,) * layer.event_dim)
    return masked


def log_padding_count(distribution: dist.Distribution, in_use: Array) -> Array:
    """The log of how many values the masked elements of a finite site can take together, apart from
    those `in_use`. See `padding.py`.
    """
    low, high = bounds(supports.of(distribution))
    return jnp.sum(jnp.where(is_masked(distribution) & ~in_use, jnp.log(high - low + 1.0), 0))


def numeric(value: Array) -> Any:
    value = value if isinstance(value, jax.Array | np.ndarray) else jnp.asarray(value)
    # In float64, JAX would still compute with 32-bit values in float32.
    usual = {"b": int, "i": int, "f": float}.get(value.dtype.kind, value.dtype)
    usual = jax.dtypes.canonicalize_dtype(usual)
    return value.astype(usual) if value.dtype.itemsize < usual.itemsize else value


def check_shapes(name: str, distribution: dist.Distribution, given: tuple[int, ...]) -> None:
    try:
        jnp.broadcast_shapes(distribution.shape(), given)
    except ValueError:
        raise supports.Refusal(
            f"Site {name!r} has a value of shape {given}, but a distribution of shape "
            f"{distribution.shape()}."
        ) from None


def _validating(distribution: dist.Distribution, on: bool) -> Any:
    """A copy that does or does not test its value. A mixture's components always must."""
    twin = copy.copy(distribution)
    private.replace(twin, private.VALIDATION, on or supports.checks_itself(distribution))
    if isinstance(twin, WRAPPERS):
        twin.base_dist = _validating(twin.base_dist, on)
    elif isinstance(twin, dist.MixtureSameFamily):
        private.replace(twin, private.COMPONENT, _validating(twin.component_distribution, True))
    elif isinstance(twin, dist.MixtureGeneral):
        components = [_validating(each, True) for each in twin.component_distributions]
        private.replace(twin, private.COMPONENTS, components)
    return twin


def numpyro_terms(distribution: dist.Distribution, value: Array, scale: Any = None) -> Array:
    """NumPyro's `log_prob`, without the test of each value that `guarded` does more cheaply."""
    terms = _validating(distribution, False).log_prob(numeric(value))
    return jnp.asarray(terms if scale is None else terms * scale)


def element_terms(site: dict[str, Any]) -> Array:
    """A site's log density with no mask or scale, in pieces as small as its distribution allows."""
    core = layers(site["fn"])[-1]
    if isinstance(core, Recorded):  # it has no log_prob
        return site["log_prob"]
    shape = jnp.broadcast_shapes(site["fn"].shape(), jnp.shape(site["value"]))
    terms = numpyro_terms(core, site["value"])
    return jnp.broadcast_to(terms, shape[: len(shape) - core.event_dim])


def counted_terms(site: dict[str, Any]) -> Array:
    """For each term of a site, false if a mask removes it."""
    return jnp.broadcast_to(is_counted(site["fn"]), site["log_prob"].shape)


def parameters(distribution: dist.Distribution) -> list[Array]:
    """The arrays that define it, apart from its masks."""
    core = layers(distribution)[-1]
    arrays = [leaf for leaf in leaves_of(vars(core)) if isinstance(leaf, jax.Array)]
    declared = map(vars(core).get, core.arg_constraints)
    return [*arrays, *(jnp.asarray(each) for each in declared if isinstance(each, int | float))]


def _unproven(distribution: dist.Distribution, count: int) -> Any:
    """How much of the sum of so many terms may be nothing but rounding, if that is a lot.

    Log-gammas of a huge concentration cancel, and what is left can lie far above the true mode.
    """
    core = layers(distribution)[-1]
    unproven = sum(_unproven(part, count) for part in _parts(core))
    shapes = [vars(core)[name] for name in SHAPE_PARAMETERS if name in vars(core)]
    if shapes:
        size = 1 + sum(jnp.mean(jnp.nan_to_num(each, posinf=0).clip(0)) for each in shapes)
        error = 2 * count * jnp.finfo(float_type()).eps * size * jnp.log(size)
        unproven += jnp.maximum(error - HARMLESS_ERROR, 0)
    return unproven


def guarded(site: dict[str, Any], check_support: bool = True, summed: bool = True) -> Array:
    """NaN for invalid parameters and -inf outside the support, with validation on or off."""
    distribution = site["fn"]
    value = numeric(site["value"])
    # Guarding the sum, and not each term, keeps the checks out of the loop over draws × rows.
    terms = jnp.sum(site["log_prob"]) if summed else site["log_prob"]
    if isinstance(layers(distribution)[-1], dist.Unit):
        return terms
    if summed:  # a posterior that this reaches fails the check for rounding
        terms -= _unproven(distribution, jnp.size(site["log_prob"]))
    for flags, replacement in (
        (check_support and outside_support(distribution, value), -jnp.inf),
        (invalid_parameters(distribution), jnp.nan),
    ):
        if flags is not False:
            terms = jnp.where(jnp.any(flags) if summed else flags, replacement, terms)
    return terms


def log_prob(distribution: dist.Distribution, value: Array, check_support: bool = True) -> Array:
    """The guarded sum, for a distribution that is not part of a model."""
    site = {"fn": distribution, "value": value, "log_prob": numpyro_terms(distribution, value)}
    return guarded(site, check_support)
