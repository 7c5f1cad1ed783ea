"""The two kernels for `numpyro.infer.MCMC`."""

from collections.abc import Callable
from typing import Any

import jax

from jaxmc.adapt import lockstep
from jaxmc.kernels.transition import Chains, Kernel
from jaxmc.model.target import Target
from jaxmc.numpyro_kernel.base import PlugIn
from jaxmc.proposals.resolving import resolve_move
from jaxmc.runtime.pytrees import Array, is_traced
from jaxmc.runtime.streams import Stream
from jaxmc.samplers import common, parts, setup
from jaxmc.samplers.hmc import default_warmup

LEAST_WALK_WARMUP = 1_000  # steps, as in `metropolis`
WALK_CHAINS = 8


class HMC(PlugIn):
    """The step of `jaxmc.hmc`, to put in the place of `NUTS(model)`.

    It re-centres hierarchies by itself, and takes discrete latents unmarked. When a run begins, the
    warm-up of `jaxmc.hmc` is done on at least 20 chains, of which yours are the first. So a few
    warm-up steps of `MCMC` are enough: they only refine the step size. Vectorized chains share all
    of this. `extra_fields` may name `accept_prob`, `mean_accept_prob`, `potential_energy`,
    `energy`, `num_steps` and `adapt_state.step_size`. It can be a block of `numpyro.infer.Gibbs`.

    Args:
        model: A NumPyro model.
        potential_fn: Instead of a model, a negative log density. It needs `init_params`.
        init_strategy: A NumPyro one, such as `init_to_value`. By default, chains start from the
            prior or around the origin. `init_params` overrides it, and is unconstrained, as it is
            for NUTS.

    Raises:
        ValueError: Unless exactly one of `model` and `potential_fn` is given; or, when it runs, if
            a given start has no finite density.
        SamplingError: When it runs, if no start is found.

    Examples:
        >>> lengths = {"num_warmup": 100, "num_samples": 4_000}
        >>> mcmc = numpyro.infer.MCMC(jaxmc.HMC(model), progress_bar=False, **lengths)
        >>> mcmc.run(key, y)
        >>> round(float(mcmc.get_samples()["mu"].mean()), 1)
        1.0
    """

    def _kernel(self, target: Target, count: int, traced: bool) -> Kernel:
        return setup.hamiltonian(target, count, traced)

    def _warmed_up(
        self, stream: Stream, target: Target, given: Array | None, count: int, num_warmup: int
    ) -> tuple[Kernel, Chains]:
        count += -count % lockstep.CPU_GROUP
        kernel = self._kernel(target, count, is_traced(stream, target, given))
        return parts.warmed_up(stream, target, kernel, given, None, count, default_warmup(kernel))


class RandomWalkMetropolis(PlugIn):
    """The self-tuning step of `jaxmc.metropolis`, to put in the place of `NUTS(model)`.

    It takes discrete latents and models with no gradient. The covariance is learnt on
    eight chains when a run begins, and each of yours refines its step size in warm-up.
    `MCMC` gives no verdict, so read `n_eff` and `r_hat` in
    `print_summary()`: a walk needs about 3 · dimension steps for each effective draw.
    `extra_fields` may name `accept_prob`, `mean_accept_prob` and `potential_energy`. It can also be
    a block of `numpyro.infer.Gibbs`.

    Args:
        model: A NumPyro model.
        potential_fn: Instead of a model, a negative log density. It needs `init_params`.
        proposal: A fixed move, as for `metropolis`.
        init_strategy: A NumPyro one, such as `init_to_value`. By default, starts are dispersed
            around the modes. `init_params` overrides it, and is unconstrained, as it is for NUTS.

    Raises:
        ValueError: Unless exactly one of `model` and `potential_fn` is given; or, when it runs, if
            a given start has no finite density.
        SamplingError: When it runs, if no start is found.

    Examples:
        >>> kernel = jaxmc.RandomWalkMetropolis(model)
        >>> lengths = {"num_warmup": 1_000, "num_samples": 10_000}
        >>> mcmc = numpyro.infer.MCMC(kernel, progress_bar=False, **lengths)
        >>> mcmc.run(key, y)
        >>> round(float(mcmc.get_samples()["mu"].mean()), 1)
        1.0
    """

    def __init__(
        self,
        model: Callable[..., Any] | None = None,
        potential_fn: Callable[[Any], jax.Array] | None = None,
        *,
        proposal: Any = None,
        init_strategy: Callable[..., Any] | None = None,
    ) -> None:
        super().__init__(model, potential_fn, init_strategy=init_strategy)
        self._proposal = proposal

    def _kernel(self, target: Target, count: int, traced: bool) -> Kernel:
        return setup.plain_walk(target, resolve_move(self._proposal, target), count, traced)

    def _warmed_up(
        self, stream: Stream, target: Target, given: Array | None, count: int, num_warmup: int
    ) -> tuple[Kernel, Chains]:
        count += -count % WALK_CHAINS
        kernel = self._kernel(target, count, is_traced(stream, target, given))
        fitted = (
            None
            if self._in_gibbs or common.is_large(target)
            else common.fit(stream, target).mixture
        )
        steps = max(num_warmup, LEAST_WALK_WARMUP) if num_warmup and self._proposal is None else 0
        origin = fitted if given is None else given
        return parts.warmed_up(stream, target, kernel, origin, fitted, count, steps)
