"""Proposals that are stated on the model's own scale: the prior, and the user's distributions."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from jaxmc.model.numpyro import densities, supports
from jaxmc.model.numpyro.sites import Values, free_shape
from jaxmc.model.target import Target, prepared
from jaxmc.proposals.base import Proposal
from jaxmc.runtime import streams
from jaxmc.runtime.pytrees import Array
from jaxmc.runtime.streams import Stream
from jaxmc.weights.arithmetic import drop_nan


class Prior(Proposal):
    target: Any = None

    def _bind(self, target: Target) -> "Prior":
        if target.structure is not None:
            raise ValueError(
                "proposal cannot be the prior: a bare log density has none. Use the default "
                "proposal."
            )
        if names := target.program.undrawable:
            raise ValueError(
                f"proposal cannot be the prior: site {names[0]!r} is improper, has no sampler, or "
                "depends on a site that is summed out. Use the default proposal."
            )
        return Prior(target)

    def _draw(self, stream: Stream, size: int) -> tuple[Array, Array]:
        draw = jax.vmap(self.target.program.draw_latents, (0, None, None))
        points = draw(
            streams.forks(stream, size), jnp.zeros(self.target.layout.size), self.target.data
        )
        return points, jax.vmap(self._log_prob)(points)

    def _log_prob(self, point: Array) -> Array:
        return drop_nan(self.target.at(point).log_prior)


def prior(target: Target) -> Proposal:
    """The model's prior as a proposal, so that each weight is a likelihood.

    Raises:
        ValueError: Naming the site, if a prior is improper or cannot be drawn from.

    Examples:
        >>> result = jaxmc.importance(key, target, 4_000, proposal=jaxmc.proposals.prior(target))
        >>> bool(result.reliable)
        True
    """
    Prior()._bind(prepared(target))
    return Prior()


def by_site(target: Target, given: Any, argument: str = "proposal") -> dict[str, Any]:
    """A distribution, or a pytree of them, as a dict that is checked against the target's latent
    sites.
    """
    sites = target.layout.sites
    if isinstance(given, dist.Distribution):
        if len(sites) > 1:
            raise ValueError(
                f"{argument} is one distribution, but {target} has several sites. Pass a dict by "
                "site."
            )
        named = {sites[0].name: given}
    else:
        named = target.named(given, argument)
    if extra := sorted(named.keys() - {site.name for site in sites}):
        raise ValueError(f"{argument} names {extra[0]!r}, which is not a latent site of {target}.")
    for site in sites:
        distribution = named.get(site.name)
        if not isinstance(distribution, dist.Distribution):
            raise ValueError(
                f"{argument} needs a NumPyro distribution for site {site.name!r}, not "
                f"{distribution!r}."
            )
        check_match(site, distribution, distribution.shape(), argument)
    return named


def check_match(
    site: Any, distribution: dist.Distribution, shape: tuple[int, ...], argument: str
) -> None:
    if tuple(shape) != site.shape:
        raise ValueError(
            f"{argument} has shape {tuple(shape)} at site {site.name!r}, which has shape "
            f"{site.shape}. Give it that shape, for example with .expand()."
        )
    if isinstance(supports.layers(distribution)[-1], dist.ImproperUniform | dist.Delta):
        raise ValueError(
            f"{argument} is improper or a point mass at site {site.name!r}. It needs a density to "
            "draw from."
        )
    if distribution.support.is_discrete != site.discrete:
        kind = "discrete" if site.discrete else "continuous"
        raise ValueError(f"{argument} must be {kind} at site {site.name!r}, as the site is.")
    if (
        site.used is not None
        or math.prod(free_shape(distribution.support, site.shape)) != site.size
    ):
        raise ValueError(
            f"{argument} does not fill the same set as site {site.name!r}, which has {site.size} "
            "free coordinates. Use a distribution on the site's own support, or the default "
            "proposal."
        )


def draw_values(
    stream: Stream, distributions: dict[str, Any], shape: tuple[int, ...] = ()
) -> Values:
    named = enumerate(sorted(distributions))
    return {
        name: streams.sample(distributions[name], streams.fork(stream, n), shape)
        for n, name in named
    }


def log_prob_of(distributions: dict[str, Any], values: Values) -> Array:
    return drop_nan(
        jnp.asarray(
            sum(densities.log_prob(each, values[name]) for name, each in distributions.items())
        )
    )


class Distributions(Proposal):
    """Independent distributions, one for each site."""

    given: Any
    target: Any = None

    def _bind(self, target: Target) -> "Distributions":
        return (
            self if self.target is not None else Distributions(by_site(target, self.given), target)
        )

    def _draw(self, stream: Stream, size: int) -> tuple[Array, Array]:
        points = jax.vmap(self.target.point_of)(draw_values(stream, self.given, (size,)))
        return points, jax.vmap(self._log_prob)(points)

    def _log_prob(self, point: Array) -> Array:
        evaluation = self.target.at(point)
        return log_prob_of(self.given, evaluation.values) + evaluation.log_jacobian
