"""Trained NumPyro guides as proposals."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.autoguide import AutoContinuous, AutoGuide

from jaxmc.model.numpyro import densities, guides
from jaxmc.model.target import Target, source_of
from jaxmc.proposals.base import Proposal
from jaxmc.proposals.supplied import check_match
from jaxmc.runtime import streams
from jaxmc.runtime.pytrees import Array, static
from jaxmc.runtime.streams import Stream
from jaxmc.weights.arithmetic import drop_nan


class _Unconstrained(Proposal):
    """An autoguide's distribution over its own flat vector, which differs from a point only in its
    order.
    """

    parameters: Any
    guide: Any = static()
    order: tuple[int, ...] = static()

    def _draw(self, stream: Stream, size: int) -> tuple[Array, Array]:
        posterior = self.guide.get_posterior(self.parameters)
        flat, intermediates = posterior.sample_with_intermediates(streams.as_key(stream), (size,))
        log_prob = (
            posterior.log_prob(flat, intermediates) if intermediates else posterior.log_prob(flat)
        )
        return flat[:, np.array(self.order)], log_prob

    def _log_prob(self, point: Array) -> Array:
        return self.guide.get_posterior(self.parameters).log_prob(point[np.argsort(self.order)])


class Guide(Proposal):
    parameters: Any
    guide: Callable[..., Any] = static()

    def _bind(self, target: Target) -> Proposal:
        latents = {site.name: site for site in target.layout.sites}
        if isinstance(self.guide, AutoContinuous):
            if (
                self.guide.latent_dim != target.layout.size
                or not latents.keys() <= self.guide.prototype_trace.keys()
            ):
                raise ValueError(
                    f"proposal is a guide for other sites or shapes than those of {target}."
                )
            return _Unconstrained(
                self.parameters,
                self.guide,
                guides.coordinate_order(self.guide, self.parameters, target.layout),
            )

        recorded = guides.RecordedGuide.of(self.guide, self.parameters, source_of(target))

        def check(stream: Stream) -> None:
            trace = recorded.sampled(stream)
            if unmatched := sorted(trace.keys() ^ latents.keys()):
                raise ValueError(
                    f"proposal is a guide, and site {unmatched[0]!r} is latent in only one of the "
                    "guide and the model. Weights need a guide that samples exactly the model's "
                    "latent sites."
                )
            for name, site in trace.items():
                check_match(latents[name], site["fn"], jnp.shape(site["value"]), "proposal")

        jax.eval_shape(check, streams.fixed())
        return _BoundGuide(recorded, target)


class _BoundGuide(Proposal):
    guide: guides.RecordedGuide
    target: Target

    def _draw(self, stream: Stream, size: int) -> tuple[Array, Array]:
        def one(stream: Stream) -> Array:
            trace = self.guide.sampled(stream)
            return self.target.point_of({name: site["value"] for name, site in trace.items()})

        points = jax.vmap(one)(streams.forks(stream, size))
        return points, jax.vmap(self._log_prob)(points)

    def _log_prob(self, point: Array) -> Array:
        evaluation = self.target.at(point)
        terms = map(densities.guarded, self.guide.replayed(evaluation.values).values())
        return drop_nan(jnp.asarray(sum(terms))) + evaluation.log_jacobian


def from_guide(guide: Callable[..., Any], params: dict[str, Any] | None = None) -> Proposal:
    """A NumPyro guide as a proposal, to correct a variational fit and to get its evidence.

    The guide is called with the target's arguments. Variational fits tend to be too narrow, and the
    result is then marked unreliable.

    Args:
        guide: An autoguide, or a function that samples exactly the model's latent sites.
        params: The trained parameters, `svi_result.params`.

    Raises:
        ValueError: If an autoguide has not been trained. When it is used, if the guide is a point
            mass or its sites differ from the model's.

    Examples:
        >>> def guide(y):
        ...     numpyro.sample("mu", dist.Normal(numpyro.param("centre", 0.0), 0.6))
        >>> proposal = jaxmc.proposals.from_guide(guide, {"centre": 1.0})
        >>> bool(jaxmc.importance(key, target, 4_000, proposal=proposal).reliable)
        True
    """
    if not callable(guide):
        raise TypeError(f"guide must be a NumPyro guide or autoguide, not {type(guide).__name__}.")
    if params is not None and not isinstance(params, dict):
        raise TypeError(
            f"params must be a dict such as svi_result.params, not {type(params).__name__}."
        )
    if isinstance(guide, AutoGuide) and (params is None or guide.prototype_trace is None):
        raise ValueError(
            "An autoguide must be trained with SVI first: pass from_guide(guide, "
            "svi_result.params)."
        )
    return Guide(params or {}, guide)
