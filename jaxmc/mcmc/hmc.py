"""Hamiltonian Monte Carlo on many chains that share one warm-up."""

import math

import jax
from jax.sharding import Mesh

from jaxmc.diagnostics import verdicts
from jaxmc.diagnostics.mixing import LEAST_JUDGED, SHORT_CHAIN, Criteria
from jaxmc.mcmc import modes, refits, setup
from jaxmc.mcmc.adapt import lockstep, warmup
from jaxmc.mcmc.kernels.moves import Walk
from jaxmc.mcmc.kernels.transition import Kernel
from jaxmc.mcmc.rounds import Request
from jaxmc.model import requests
from jaxmc.model.target import Target
from jaxmc.results.delivery import attended, deliver
from jaxmc.results.draws import Draws
from jaxmc.runtime import arguments
from jaxmc.runtime.devices import num_cores, on_cpu
from jaxmc.runtime.pytrees import PyTree, is_traced

# About what NUTS spends at its greatest depth, on 1,000 steps of warm-up and then on each draw.
EVALUATIONS_PER_DRAW = 5_000
LEAST_BUDGET = 20_000_000
FEW_CHAINS = 8
EXPLORERS = 32  # a mode that a tenth of the starts lead to is then missed once in thirty runs
LONG_CHAIN = 500  # draws; with under half as many, chance alone takes some R-hat above 1.01
LEAST_ROWS = 60  # of each chain on a GPU, for R-hat to mean something
LONG_ARRAY = 100  # below it, a step's time goes on overhead
WALK_WARMUP = 4  # without a gradient, warm-up takes this many times as many steps


def default_budget(num_draws: int) -> int:
    return max(EVALUATIONS_PER_DRAW * num_draws, LEAST_BUDGET)


def default_warmup(kernel: Kernel, num_chains: int = lockstep.CPU_GROUP) -> int:
    """Few chains need more steps to see as much."""
    steps = warmup.DEFAULT_STEPS * (WALK_WARMUP if isinstance(kernel.move, Walk) else 1)
    return steps * max(1, lockstep.CPU_GROUP // num_chains)


def _width(target: Target, traced: bool) -> int:
    """How many of a few chains go side by side on a CPU."""
    program = target.program
    if target.plan.mesh is not None:
        return 1
    if program.footprint < LONG_ARRAY or program.calls_python:
        return FEW_CHAINS
    if program.largest_matrix > 4 * program.footprint:
        return FEW_CHAINS  # one pass over it serves all, which is up to ten times as quick
    if 4 * program.largest_gather > program.footprint:  # so does each index: three times
        return FEW_CHAINS if traced else FEW_CHAINS // 2
    return 1  # its own arrays fill the vector registers, which a few chains do not


def for_sample(
    target: Target, num_samples: int, budget: int, batch_size: int | None, traced: bool
) -> tuple[Kernel, Request]:
    """Many chains explore. On a CPU few of them draw, since R-hat's usual limit needs long ones."""
    count = explorers = lockstep.default_chains(target.plan)
    kernel = setup.hamiltonian(target, count, traced, batch_size)
    if on_cpu():
        mesh = target.plan.mesh
        few = math.lcm(FEW_CHAINS, 1 if mesh is None else mesh.size)
        explorers = few * max(EXPLORERS // few, num_cores() // 4, 1)
        # More serve more cores, if they stay long and share the draws equally.
        longer = range(few, min(explorers, num_samples // LONG_CHAIN) + 1, few)
        count = max((each for each in longer if num_samples % each == 0), default=few)
        kernel = kernel._replace(width=min(_width(target, traced), batch_size or few))
    rows = max(-(-num_samples // count), LONG_CHAIN // 2 if on_cpu() else LEAST_ROWS)
    criteria = Criteria(count, rows, least_ess=rows * count / 2, usual=on_cpu())
    warm, spare = default_warmup(kernel), explorers - count
    return kernel, Request("hmc", criteria, num_samples, warm, budget=budget, num_spare=spare)


def hmc(
    key: jax.Array,
    target: Target,
    num_samples: int,
    *,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    thinning: int = 1,
    init: PyTree = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Draws:
    """Markov chains with leapfrog proposals, which run in lockstep and have nothing to tune.

    A trajectory follows H = −log p(x) + ½ rᵀΣr from a fresh momentum r, and its end is accepted
    with probability min(1, exp(−ΔH)) (Neal, 2011). The step size, the length of a trajectory, the
    metric and the centring of each location-scale element are learnt from all chains in warm-up,
    and then frozen. Discrete sites are updated between trajectories, all that are conditionally
    independent at once. A model with no gradient gets random-walk moves instead.

    A run that diverges is repeated with smaller steps, and one that has not mixed goes on with more
    thinning, within a budget. The result is unreliable, with a warning that names the site, if the
    chains still diverge, stick or disagree, or the whole run's ESS is below 400. `log_evidence`
    comes from bridge sampling, and has a `reliable` of its own.

    Args:
        key: A PRNG key.
        target: What to sample.
        num_samples: Draws kept from each chain. If they are too few to judge, the chains run for
            4,000 in all and at least 16 each, and these are spread over that run.
        num_chains: By default 16 to 32 a core, half of that beyond four cores, or 200 a GPU.
        num_warmup: Steps dropped from each chain, in multiples of 16. By default 160, and more
            with few chains or no gradient.
        thinning: The least number of steps for each kept draw.
        init: Values for some or all of the latent sites: one for all chains, or one for each along
            a leading axis. Or an earlier result, as for `sample`. By default, half of the chains
            start from the prior and half around the origin.
        batch_size: The most chains that are evaluated at once.
        mesh: Devices to share the chains.
        progress: Whether to show progress bars. By default, for slow steps in a terminal or
            notebook.

    Raises:
        ValueError: If `init` has no finite density, or belongs to another model.
        SamplingError: If no start is found, or a chain reaches an infinite density.

    Examples:
        >>> result = jaxmc.hmc(key, target, 100, num_chains=40)
        >>> result.samples["mu"].shape, int(result.diagnostics.num_divergences)
        ((4000,), 0)
    """
    stream, target, num_samples = requests.begin(key, target, num_samples, batch_size, mesh)
    thinning = arguments.count("thinning", thinning)
    if num_chains is None:
        num_chains = lockstep.default_chains(target.plan)
    num_chains = arguments.count("num_chains", num_chains)
    if num_warmup is not None:
        num_warmup = arguments.count("num_warmup", num_warmup, least=0)
    arguments.count("num_samples * thinning", num_samples * thinning)
    total = num_samples * num_chains
    num_draws = max(num_samples, SHORT_CHAIN, -(-LEAST_JUDGED // num_chains))
    requests.require_room(
        "num_samples * num_chains", target, (num_draws + lockstep.ROWS) * num_chains
    )
    origin = refits.origin_from(stream, target, init, num_chains)
    kernel = setup.hamiltonian(target, num_chains, is_traced(stream, target, origin), batch_size)
    num_warmup = default_warmup(kernel, num_chains) if num_warmup is None else num_warmup
    criteria = Criteria(num_chains, num_draws, 4 * verdicts.LEAST_ESS)
    request = Request(
        "hmc", criteria, total, num_warmup, thinning, default_budget(total * thinning)
    )
    with attended(progress):
        result = modes.run_and_audit(stream, target, kernel, origin, request)
        return deliver(refits.with_shift(result, init))
