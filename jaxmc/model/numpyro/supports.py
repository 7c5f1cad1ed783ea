"""A distribution's true support, where NumPyro declares another, and latents that have none."""

import functools
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints, transforms

from jaxmc.runtime import private
from jaxmc.runtime.errors import Refusal
from jaxmc.runtime.pytrees import is_traced

WRAPPERS = (dist.ExpandedDistribution, dist.Independent, dist.MaskedDistribution)
MIXTURES = (dist.MixtureSameFamily, dist.MixtureGeneral)
CENSORED = (
    dist.LeftCensoredDistribution,
    dist.RightCensoredDistribution,
    dist.IntervalCensoredDistribution,
)
GATED = (dist.HurdleProbs, dist.ZeroInflatedProbs)  # the classes with logits derive from these


def layers(distribution: dist.Distribution) -> list[Any]:
    """The distribution, then whatever it wraps, down to the one that defines the density."""
    inner = layers(distribution.base_dist) if isinstance(distribution, WRAPPERS) else []
    return [distribution, *inner]


def elementwise(support: constraints.Constraint) -> constraints.Constraint:
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def bounds(support: constraints.Constraint) -> tuple[Any, Any]:
    base = elementwise(support)
    if base is constraints.boolean:
        return 0, 1
    return getattr(base, "lower_bound", -jnp.inf), getattr(base, "upper_bound", jnp.inf)


def has_bounds(support: constraints.Constraint) -> bool:
    return any(hasattr(elementwise(support), end) for end in ("lower_bound", "upper_bound"))


class Image(constraints.Constraint):
    """The values that a transform gives to the members of another support."""

    def __init__(self, base: Any, transform: Any) -> None:
        self.base = base
        self.transform = transform

    @property
    def event_dim(self) -> int:
        extra = max(self.base.event_dim - self.transform.domain.event_dim, 0)
        return self.transform.codomain.event_dim + extra

    def __call__(self, value: Any) -> Any:
        domain = _with_event_dim(self.base, self.transform.domain.event_dim)
        reached = _with_event_dim(self.transform.codomain, self.event_dim)(value)
        return reached & domain(self.transform.inv(value))

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self.base, self.transform), (("base", "transform"), {})


def bijection(support: constraints.Constraint) -> Any:
    """From real coordinates onto a continuous support."""
    base = elementwise(support)
    if not isinstance(base, Image):
        return dist.biject_to(support)
    return transforms.ComposeTransform([bijection(base.base), base.transform])


def _with_event_dim(support: constraints.Constraint, event_dim: int) -> constraints.Constraint:
    extra = event_dim - support.event_dim
    return constraints.independent(support, extra) if extra > 0 else support


def parts_of(chain: list[Any]) -> Iterator[Any]:
    for transform in chain:
        composed = isinstance(transform, transforms.ComposeTransform)
        yield from parts_of(transform.parts) if composed else [transform]


def _is_plain_transform(distribution: dist.Distribution) -> bool:
    return type(distribution).support is dist.TransformedDistribution.support


def _of_transformed(distribution: dist.Distribution) -> constraints.Constraint:
    """NumPyro gives the range of the last transform, whatever the base."""
    support = of(distribution.base_dist)
    if support.is_discrete:
        return constraints.dependent
    for transform in parts_of(distribution.transforms):
        base = elementwise(support)
        domain = elementwise(transform.domain)
        whole = base is domain or base is constraints.real
        whole |= base is constraints.nonnegative and domain is constraints.positive
        support = transform.codomain if whole else Image(support, transform)
    return support


def _of_mixture(distribution: dist.Distribution) -> constraints.Constraint:
    """The interval that holds every component. NumPyro gives the support of the first."""
    if isinstance(distribution, dist.MixtureSameFamily):
        support = of(distribution.component_distribution)
        return constraints.real if isinstance(elementwise(support), Image) else support
    parts = [elementwise(of(each)) for each in distribution.component_distributions]
    if all(part is parts[0] for part in parts):
        return parts[0]
    if not all(has_bounds(p) or p is constraints.real or isinstance(p, Image) for p in parts):
        return distribution.support

    def extreme(name: str, plain: Any, traced: Any) -> Any:
        ends = [getattr(part, name, None) for part in parts]
        if any(end is None for end in ends):
            return None
        return functools.reduce(traced if is_traced(ends) else plain, ends)

    low = extreme("lower_bound", np.minimum, jnp.minimum)
    high = extreme("upper_bound", np.maximum, jnp.maximum)
    if all(part.is_discrete for part in parts):
        counts = constraints.integer_greater_than(low)
        return counts if high is None else constraints.integer_interval(low, high)
    if low is None:
        return constraints.real if high is None else constraints.less_than_eq(high)
    return constraints.greater_than_eq(low) if high is None else constraints.interval(low, high)


def of(distribution: dist.Distribution) -> Any:
    core = layers(distribution)[-1]
    if _is_plain_transform(core):
        support = _of_transformed(core)
    elif isinstance(core, MIXTURES):
        support = _of_mixture(core)
    else:
        support = core.support
    if support is None or constraints.is_dependent(support):
        return constraints.dependent
    return _with_event_dim(support, distribution.event_dim)


def is_derived(distribution: dist.Distribution) -> bool:
    """Whether `of` works its support out, and may find less than NumPyro declares."""
    core = layers(distribution)[-1]
    return _is_plain_transform(core) or isinstance(core, MIXTURES)


def checks_itself(distribution: dist.Distribution) -> bool:
    """Whether valid values may lie outside the declared support, as censored intervals do."""
    if isinstance(distribution, dist.ImproperUniform):
        return False
    return getattr(distribution, "checks_itself", private.has_own_validation(distribution))


def _fault(distribution: dist.Distribution) -> str | None:
    """What keeps a distribution from having a density on integers or on real coordinates."""
    core = layers(distribution)[-1]
    inner = []
    if isinstance(core, dist.Delta):
        return "is a Delta or has one inside, which has no density. Use numpyro.deterministic"
    if isinstance(core, CENSORED):
        return "is censored, which describes observations. Use a truncated distribution"
    if isinstance(core, GATED) and not of(core.base_dist).is_discrete:
        return f"has a point mass at zero beside a density. {SWITCH}"
    if isinstance(core, dist.TransformedDistribution):
        if of(core.base_dist).is_discrete:
            return (
                "is a transformed discrete distribution. Sample the base distribution, and "
                "transform the value, in numpyro.deterministic if it is to be kept"
            )
        inner = [core.base_dist]
    elif isinstance(core, dist.MixtureSameFamily):
        inner = [core.component_distribution]
    elif isinstance(core, dist.MixtureGeneral):
        inner = core.component_distributions
        atoms = [isinstance(layers(each)[-1], dist.Delta) for each in inner]
        if any(atoms) or len({of(each).is_discrete for each in inner}) > 1:
            return f"mixes point masses with other components. {SWITCH}"
    return next(filter(None, map(_fault, inner)), None)


SWITCH = (
    "Sample a Bernoulli or Categorical switch and the other part as two sites, and combine them "
    "with jnp.where"
)


def require_density(name: str, distribution: dist.Distribution) -> None:
    if fault := _fault(distribution):
        raise Refusal(f"Latent site {name!r} {fault}.")
    support = of(distribution)
    try:
        if constraints.is_dependent(support) or elementwise(support) is constraints.complex:
            raise NotImplementedError
        if not support.is_discrete:
            bijection(support)
    except NotImplementedError:
        raise Refusal(
            f"Latent site {name!r} has the support {distribution.support}, which has no map to "
            "real coordinates. Reparameterise it (ProjectedNormalReparam serves for a sphere)."
        ) from None
