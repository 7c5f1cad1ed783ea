"""The kernels of `hmc` and `metropolis` for `numpyro.infer.MCMC`."""

import math
from collections.abc import Callable
from typing import Any

import jax

from jaxmc.mcmc import parts, setup
from jaxmc.mcmc.adapt import lockstep
from jaxmc.mcmc.hmc import default_warmup
from jaxmc.mcmc.kernels.metric import Metric
from jaxmc.mcmc.kernels.moves import JITTER, Leapfrog
from jaxmc.mcmc.kernels.transition import Chains, Kernel
from jaxmc.model.target import Target
from jaxmc.numpyro_kernel.base import PlugIn
from jaxmc.proposals import default
from jaxmc.proposals.resolving import resolve_move
from jaxmc.runtime import arguments
from jaxmc.runtime.arrays import namespace
from jaxmc.runtime.errors import warn
from jaxmc.runtime.pytrees import Array, is_traced
from jaxmc.runtime.streams import Stream

LEAST_WALK_WARMUP = 1_000  # steps, as in `metropolis`
WALK_CHAINS = 8
MOST_DENSE = 128  # dimensions that the few hundred draws of a window of warm-up can span


class HMC(PlugIn):
    """The step of `jaxmc.hmc`, to put in the place of `NUTS(model)`.

    It re-centres hierarchies by itself, and samples discrete latents too. When a run begins, the
    warm-up of `jaxmc.hmc` is done on at least 20 chains, of which yours are the first. So a few
    warm-up steps of `MCMC` are enough: they only refine the step size. Vectorized chains share all
    of this. `extra_fields` may name `accept_prob`, `mean_accept_prob`, `potential_energy`,
    `energy`, `num_steps` and `adapt_state.step_size`. It can be a block of `numpyro.infer.Gibbs`.

    It takes every argument of `NUTS`. Those that are not listed here have no meaning for it, and
    one warning names any that you give.

    Args:
        model: A NumPyro model.
        potential_fn: Instead of a model, a negative log density. It needs `init_params`.
        init_strategy: A NumPyro one, such as `init_to_value`. By default, chains start from the
            prior or around the origin. `init_params` overrides it, and is unconstrained, as it is
            for NUTS.
        target_accept_prob: The acceptance rate at which the step size aims. By default 0.9.
        max_tree_depth: A trajectory has fewer steps than 2 to this power.
        dense_mass: Whether to learn all correlations up to 128 dimensions, and beyond that the 64
            strongest directions. By default those numbers are 32 and 16.
        step_size: With `adapt_step_size=False`, the step in units of the learnt mass matrix.
        adapt_step_size: Whether the step size is learnt.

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

    def __init__(
        self,
        model: Callable[..., Any] | None = None,
        potential_fn: Callable[[Any], jax.Array] | None = None,
        *,
        init_strategy: Callable[..., Any] | None = None,
        target_accept_prob: float | None = None,
        max_tree_depth: int | tuple[int, int] = 10,
        dense_mass: Any = False,
        step_size: float = 1.0,
        adapt_step_size: bool = True,
        adapt_mass_matrix: bool = True,
        inverse_mass_matrix: Any = None,
        regularize_mass_matrix: bool = True,
        find_heuristic_step_size: bool = False,
        forward_mode_differentiation: bool = False,
        trajectory_length: float | None = None,
        kinetic_fn: Callable[..., Any] | None = None,
    ) -> None:
        super().__init__(model, potential_fn, init_strategy=init_strategy)
        aim = parts.ACCEPTANCE if target_accept_prob is None else target_accept_prob
        self._aim = arguments.scalar("target_accept_prob", aim, positive=True)
        if self._aim >= 1:
            raise ValueError(f"target_accept_prob must be below 1, not {aim}.")
        depth = max_tree_depth[-1] if isinstance(max_tree_depth, tuple) else max_tree_depth
        self._most_steps = (2 ** arguments.count("max_tree_depth", depth) - 1) / (1 + JITTER)
        self._dense = bool(dense_mass)
        self._step_size = arguments.scalar("step_size", step_size, positive=True)
        self._form = self._form._replace(acceptance=self._aim if adapt_step_size else None)
        given = {
            "step_size": adapt_step_size and step_size != 1,
            "adapt_mass_matrix": not adapt_mass_matrix,
            "inverse_mass_matrix": inverse_mass_matrix is not None,
            "regularize_mass_matrix": not regularize_mass_matrix,
            "find_heuristic_step_size": find_heuristic_step_size,
            "forward_mode_differentiation": forward_mode_differentiation,
            "trajectory_length": trajectory_length is not None,
            "kinetic_fn": kinetic_fn is not None,
        }
        if unused := [name for name, is_given in given.items() if is_given]:
            warn(
                f"jaxmc.{type(self).__name__} does not need {', '.join(unused)}, and goes on "
                "without. It learns its mass matrix and trajectories in coordinates of its own, "
                "and takes random-walk steps if the model has no reverse-mode gradient.",
                UserWarning,
            )

    def _kernel(self, target: Target, count: int, traced: bool) -> Kernel:
        kernel = setup.hamiltonian(target, count, traced)
        if not self._dense:
            return kernel
        rank = kernel.size if kernel.size <= MOST_DENSE else MOST_DENSE // 2
        return kernel._replace(metric=Metric.unit(kernel.size, target.program.dtype, rank))

    def _warmed_up(
        self, stream: Stream, target: Target, given: Array | None, count: int, num_warmup: int
    ) -> tuple[Kernel, Chains]:
        count += -count % lockstep.CPU_GROUP
        kernel = self._kernel(target, count, is_traced(stream, target, given))
        options = count, default_warmup(kernel), self._aim, self._most_steps
        kernel, chains = parts.warmed_up(stream, target, kernel, given, None, *options)
        if self._form.acceptance is not None or not isinstance(kernel.move, Leapfrog):
            return kernel, chains
        xp = namespace(chains)
        length = kernel.move.num_steps * xp.exp(chains.log_step[0])
        steps = xp.minimum(xp.maximum(length / self._step_size, 1), self._most_steps)
        fixed = xp.full_like(chains.log_step, math.log(self._step_size))
        return kernel._replace(move=Leapfrog(steps)), chains._replace(log_step=fixed)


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
            if self._in_gibbs or default.is_large(target)
            else default.fit(stream, target).mixture
        )
        steps = max(num_warmup, LEAST_WALK_WARMUP) if num_warmup and self._proposal is None else 0
        origin = fitted if given is None else given
        return parts.warmed_up(stream, target, kernel, origin, fitted, count, steps)
