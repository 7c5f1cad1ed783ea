"""What both kernels do for `MCMC` and `Gibbs`."""

import copy
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.mcmc import MCMCKernel

from jaxmc.analysis.runs import negated
from jaxmc.frontend.strategies import initial_values
from jaxmc.mcmc.walk import Chain, chain_at, require_density
from jaxmc.model.building import from_log_density, from_numpyro
from jaxmc.model.target import Target
from jaxmc.runtime.errors import SamplingError
from jaxmc.runtime.pytrees import PyTree, is_traced
from jaxmc.runtime.streams import Stream


class PlugIn(MCMCKernel):
    sample_field = "z"
    default_fields = ("z", "diverging")

    def __init__(self, model: Any, potential_fn: Any, init_strategy: Any) -> None:
        if (model is None) == (potential_fn is None) or not callable(model or potential_fn):
            raise ValueError(
                f"{type(self).__name__} needs exactly one of model and potential_fn, as a function."
            )
        self._model = model
        self._potential_fn = potential_fn
        self._init_strategy = init_strategy
        self._in_gibbs = False
        self._sample_fn: Any = None  # MCMC calls `init` again on resuming unless this is set

    @property
    def model(self) -> Callable[..., Any] | None:
        return self._model

    def _target(self, z: PyTree, args: Any, kwargs: Any) -> Target:
        if self._model is not None:
            return from_numpyro(self._model, *args, **(kwargs or {}))
        if z is None:
            raise ValueError("potential_fn needs init_params, which give the position's structure.")
        return from_log_density(negated, z, self._potential_fn)

    def _given_start(self, stream: Stream, target: Target, params: Any) -> Chain | None:
        if params is None and self._init_strategy is None:
            return None
        if params is None:
            chain = chain_at(target, initial_values(target, self._init_strategy, stream))
        elif self._model is None or self._in_gibbs:
            chain = chain_at(target, target.latents(params, "init_params"))
        else:
            for site in target.layout.sites:
                if site.name not in params or jnp.shape(params[site.name]) != site.free_shape:
                    raise ValueError(
                        f"init_params needs an unconstrained value of shape {site.free_shape} for "
                        f"site {site.name!r}."
                    )
            point = target.layout.join(params)
            chain = Chain(point, target.density_at(point))
        if not self._in_gibbs:  # where the other blocks have not settled yet
            require_density(chain, "init_strategy's start" if params is None else "init_params")
        return chain

    def postprocess_fn(
        self, model_args: tuple[Any, ...], model_kwargs: dict[str, Any] | None
    ) -> Callable[[Any], Any]:
        def with_deterministic(z: PyTree) -> PyTree:
            target = self._target(z, model_args, model_kwargs)
            return target.position(target.program.outputs(target.named(z), target.data))

        return with_deterministic

    def get_diagnostics_str(self, state: Any) -> str:
        return f"acc. prob={state.mean_accept_prob:.2f}"

    def get_constrain_fn(
        self, model_args: tuple[Any, ...], model_kwargs: dict[str, Any] | None
    ) -> Callable[[Any], Any]:
        return lambda z: z

    def wrap_model(self, wrapper: Callable[[Any], Any]) -> Self:
        kernel = copy.copy(self)
        kernel._model = wrapper(self._model)
        kernel._in_gibbs = True
        kernel._sample_fn = None
        return kernel


def counted(state: Any, probability: jax.Array) -> Any:
    """The state after one more step. Its mean acceptance starts afresh after warm-up."""
    count = jnp.where(state.i < state.num_warmup, state.i, state.i - state.num_warmup) + 1
    mean = state.mean_accept_prob + (probability - state.mean_accept_prob) / count
    return state._replace(i=state.i + 1, accept_prob=probability, mean_accept_prob=mean)


def require_start(log_densities: jax.Array, target: Target) -> None:
    if not is_traced(log_densities) and not np.any(np.isfinite(log_densities)):
        raise SamplingError(target.why_no_density())
