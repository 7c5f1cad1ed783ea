"""What all kernels do for `MCMC` and `Gibbs`."""

import copy
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import ParamInfo
from numpyro.util import is_prng_key

from jaxmc.mcmc import setup
from jaxmc.mcmc.kernels.transition import Chains, Kernel
from jaxmc.model.building import from_log_density, from_numpyro
from jaxmc.model.numpyro.functions import negated
from jaxmc.model.numpyro.strategies import initial_point
from jaxmc.model.target import Target
from jaxmc.numpyro_kernel import state as states
from jaxmc.numpyro_kernel.state import State
from jaxmc.optimize import starts
from jaxmc.runtime import private, streams
from jaxmc.runtime.errors import SamplingError
from jaxmc.runtime.pytrees import Array, PyTree, is_traced, take
from jaxmc.runtime.streams import Stream

ATTEMPTS = 64  # of an `init_strategy`, as many as jaxmc's own starts get


class PlugIn(MCMCKernel):
    sample_field = "z"
    default_fields = ("z", "diverging")

    def __init__(
        self,
        model: Callable[..., Any] | None = None,
        potential_fn: Callable[[Any], jax.Array] | None = None,
        *,
        init_strategy: Callable[..., Any] | None = None,
    ) -> None:
        if (model is None) == (potential_fn is None) or not callable(model or potential_fn):
            raise ValueError(
                f"{type(self).__name__} needs exactly one of model and potential_fn, as a function."
            )
        self._model = model
        self._potential_fn = potential_fn
        self._init_strategy: Any = init_strategy
        self._form = states.Form()
        private.mark_initialised(self, False)

    @property
    def model(self) -> Callable[..., Any] | None:
        return self._model

    @property
    def _in_gibbs(self) -> bool:
        return self._form.constrained

    def _target(self, z: PyTree, args: Any, kwargs: Any) -> Target:
        if self._model is not None:
            return from_numpyro(self._model, *args, **(kwargs or {}))
        if z is None:
            raise ValueError("potential_fn needs init_params, which give the position's structure.")
        return from_log_density(negated, z, self._potential_fn)

    def _kernel(self, target: Target, count: int, traced: bool) -> Kernel:
        raise NotImplementedError

    def _warmed_up(
        self, stream: Stream, target: Target, given: Array | None, count: int, num_warmup: int
    ) -> tuple[Kernel, Chains]:
        """At least `count` chains."""
        raise NotImplementedError

    def _given_start(self, stream: Stream, target: Target, params: Any) -> Array:
        if params is None:
            start = functools.partial(
                initial_point, target.program.computations, target.data, self._init_strategy
            )
            points = jax.vmap(start)(streams.forks(stream, ATTEMPTS))
        else:
            points = states.point_of(target, params, self._form)[None]
        found = starts.find(target, len(points), lambda _: points, budget=1).shared()
        if not self._in_gibbs:  # where the other blocks have not settled yet
            setup.require_density(
                found.log_densities, "init_strategy's start" if params is None else "init_params"
            )
        return found.points[0]

    def _first(self, keys: jax.Array, target: Target, given: Array | None, num_warmup: int) -> Any:
        """The state of a chain for each key."""
        stream = streams.from_key(keys[0])
        kernel, chains = self._warmed_up(stream, target, given, len(keys), num_warmup)
        if not (self._in_gibbs or is_traced(chains) or np.isfinite(chains.log_density).any()):
            raise SamplingError(target.why_no_density())
        # Chains that run one after another should tend to begin in separate modes.
        offset = (streams.fork(stream, "choice")[0] >> 8).astype(int) if given is None else 0
        return states.first(keys, target, kernel, chains, offset, num_warmup, self._form)

    def init(
        self,
        rng_key: jax.Array,
        num_warmup: int,
        init_params: PyTree = None,
        model_args: tuple[Any, ...] = (),
        model_kwargs: dict[str, Any] | None = None,
    ) -> State:
        if isinstance(init_params, ParamInfo):
            init_params = init_params.z
        single = is_prng_key(rng_key)
        keys = rng_key[None] if single else rng_key
        params = [init_params if single else take(init_params, n) for n in range(len(keys))]
        stream = streams.from_key(keys[0])
        target = self._target(params[0], model_args, model_kwargs)
        given = None
        if init_params is not None or self._init_strategy is not None:
            own = streams.forks(streams.fork(stream, "given starts"), len(keys))
            given = jnp.stack(
                [self._given_start(own[n], target, each) for n, each in enumerate(params)]
            )
        first = self._first(keys, target, given, num_warmup)
        if given is not None:  # the warm-up counts as part of the first step
            first = first._replace(z=jax.vmap(lambda x: states.z_at(target, x, self._form))(given))
        private.mark_initialised(self, True)
        return take(first, 0) if single else first

    def _apply(self, function: Callable[..., State], old: State, args: Any, kwargs: Any) -> State:
        def with_kernel(batch: State, target: Target) -> State:
            return function(batch, target, self._kernel(target, len(batch.i), True), self._form)

        return self._as_batch(with_kernel, old, args, kwargs)

    def _as_batch(self, function: Callable[..., Any], old: Any, args: Any, kwargs: Any) -> Any:
        """`function(state, target)`, for which a single chain is a batch of one."""
        batch = old if old.i.ndim else take(old, None)
        batch = function(batch, self._target(take(batch.z, 0), args, kwargs))
        return batch if old.i.ndim else take(batch, 0)

    def sample(
        self, state: State, model_args: tuple[Any, ...], model_kwargs: dict[str, Any] | None
    ) -> State:
        return self._apply(states.stepped, state, model_args, model_kwargs)

    def refresh(
        self, state: State, model_args: tuple[Any, ...], model_kwargs: dict[str, Any] | None
    ) -> State:
        return self._apply(states.refreshed, state, model_args, model_kwargs)

    def postprocess_fn(
        self, model_args: tuple[Any, ...], model_kwargs: dict[str, Any] | None
    ) -> Callable[[Any], Any]:
        def constrained(z: PyTree) -> PyTree:
            target = self._target(z, model_args, model_kwargs)
            return target.position(target.values_at(states.point_of(target, z, self._form)))

        return constrained

    def get_diagnostics_str(self, state: Any) -> str:
        return f"acc. prob={state.mean_accept_prob:.2f}"

    def get_constrain_fn(
        self, model_args: tuple[Any, ...], model_kwargs: dict[str, Any] | None
    ) -> Callable[[Any], Any]:
        return (lambda z: z) if self._in_gibbs else self.postprocess_fn(model_args, model_kwargs)

    def wrap_model(self, wrapper: Callable[[Any], Any]) -> Self:
        kernel = copy.copy(self)
        kernel._model = wrapper(self._model)
        kernel._form = self._form._replace(constrained=True)
        private.mark_initialised(kernel, False)
        return kernel
