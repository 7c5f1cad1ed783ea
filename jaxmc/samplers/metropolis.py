"""Random-walk Metropolis–Hastings on many chains at once."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxmc.checks import verdicts
from jaxmc.checks.verdicts import Problem
from jaxmc.frontend.sites import Values
from jaxmc.kernels.gibbs import Blocks
from jaxmc.mcmc.walk import Chain, discrete_blocks
from jaxmc.mcmc.walking import BLOCK, Run, prepare, run_walks
from jaxmc.model import requests
from jaxmc.model.target import Target
from jaxmc.proposals.moves import Independent, Move
from jaxmc.proposals.resolving import resolve_move
from jaxmc.proposals.student import Geometry, StudentMixture, unit_mixture
from jaxmc.results import assembly, cross_checks
from jaxmc.results.assembly import Report
from jaxmc.results.delivery import deliver
from jaxmc.results.draws import Draws
from jaxmc.results.estimates import Weighting
from jaxmc.runtime import arguments, streams
from jaxmc.runtime import progress as bars
from jaxmc.runtime.arrays import namespace, on_host
from jaxmc.runtime.batching import CHUNK
from jaxmc.runtime.control import driver, stage
from jaxmc.runtime.pytrees import PyTree
from jaxmc.runtime.streams import Stream
from jaxmc.samplers import common
from jaxmc.samplers.chains import run_chains
from jaxmc.samplers.engine import Engine, unfitted_starts
from jaxmc.samplers.mixing import Request, mixing_report
from jaxmc.samplers.starting_points import dispersed_starts, given_starts, num_starting_modes

TESTED_MODES = 4  # chains that start in so many modes show by R-hat whether they mix


@stage()
def _modes_left_to_r_hat(fitted: StudentMixture) -> StudentMixture:
    """Chains that start in several modes test for themselves whether anything lies between them.

    A search with no gradient can take one broad mode for very many.
    """
    tested = num_starting_modes(fitted) >= TESTED_MODES
    return fitted._replace(log_missed=jnp.where(tested, -jnp.inf, fitted.log_missed))


@stage()
def _points(run: Run) -> jax.Array:
    alive = jnp.isfinite(run.chains.log_density)
    return jnp.where(alive[:, None], run.kept, jnp.nan).reshape(-1, run.kept.shape[-1])


def _report(
    run: Run, points: jax.Array, target: Target, values: Values, request: Request
) -> Report:
    ends, accepted, num_nan, latents = on_host(
        (run.chains.log_density, run.num_accepted, run.num_nan, target.layout.latents_in(values))
    )
    steps = request.num_rows * request.thinning
    xp = namespace(ends, latents)
    series = jax.tree.map(lambda leaf: xp.moveaxis(leaf, 0, -1), latents)
    with np.errstate(all="ignore"):
        report = mixing_report(target.layout, series, xp.zeros(len(points), points.dtype), request)
    stuck = xp.sum(accepted == 0) * (not np.all(target.layout.per_coordinate("discrete")))
    problems = {
        Problem.NO_DENSITY: xp.any(~(ends > -np.inf)),
        Problem.INFINITE_DENSITY: xp.any(ends == np.inf),
        Problem.STUCK: stuck > 0,
    }
    return report.adding(
        problems,
        num_proposals=np.int32(min(request.num_chains * steps, arguments.LARGEST_COUNT)),
        num_nan=num_nan,
        acceptance_rate=xp.mean(accepted) / steps,
        _num_stuck=stuck,
    )


@stage("mesh")
def _some(points: jax.Array, mesh: Mesh | None) -> tuple[jax.Array, jax.Array]:
    # An odd number of rows keeps the stride from staying on one of the interleaved chains.
    many = min(len(points), 4 * CHUNK - 1)
    return assembly.strided(points, mesh=mesh), assembly.strided(points, many, mesh)


@driver("request")
def _walk(
    stream: Stream,
    target: Target,
    move: Move | None,
    blocks: Blocks | None,
    starts: Chain | None,
    request: Request,
    fitted: StudentMixture | None,
) -> Draws:
    count = request.num_chains
    if starts is None:
        assert fitted is not None
        starts = dispersed_starts(streams.fork(stream, "starts"), target, fitted, count)
        fitted = _modes_left_to_r_hat(fitted) if count >= TESTED_MODES else fitted
    run = prepare(target, starts, fitted, blocks, request.num_rows, move is None)
    own = streams.fork(stream, "draws")
    run = run_walks(own, target, move, run, request.num_warmup, request.thinning)
    points = _points(run)
    values = target.map(Target.draw_at, points)
    report = _report(run, points, target, values, request)
    some, many = _some(points, target.plan.mesh)
    if fitted is None:
        fields = common.conclude(target, report, some, unit_mixture(Geometry.of(target.layout)))
    else:
        own = streams.fork(stream, "cross-check")
        report = cross_checks.with_cross_check(own, target, report, fitted, many)
        given = move.proposal if isinstance(move, Independent) else None
        reach = float(request.num_samples * request.thinning)
        report = common.with_coverage(stream, target, report, given, fitted, reach=reach)
        fields = common.conclude(target, report, some, fitted)
    weighting = Weighting(num_chains=count)
    return Draws(
        samples=target.position(values), _weighting=weighting, method="metropolis", **fields
    )


def needs_no_fit(target: Target) -> bool:
    """A dense fit costs seconds if the model is large, and misleads if it is rough or a funnel."""
    rough = not target.program.differentiable or target.program.info.hierarchical
    return common.is_large(target) or (target.layout.size > common.SMALL and rough)


def default_warmup(target: Target) -> int:
    return 1_000 if needs_no_fit(target) else max(1_000, 200 * target.layout.size)


def metropolis(
    key: jax.Array,
    target: Target,
    num_samples: int,
    *,
    num_chains: int = 8,
    num_warmup: int | None = None,
    thinning: int = 1,
    proposal: Any = None,
    init: PyTree = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Draws:
    """Markov chains by Metropolis–Hastings, with no gradient.

    A proposal x′ ~ q(· | x) is accepted with probability
    min(1, p(x′) q(x | x′) / (p(x) q(x′ | x))).

    The default move is a Gaussian walk whose scale and covariance are learnt from all chains in
    warm-up and then frozen (Roberts et al., 1997). Discrete elements are updated on their own
    terms, all that are conditionally independent at once. So are the continuous ones of a model
    with more than 64 coordinates, or 16 if it is hierarchical or has no gradient. Such a model
    needs no search for modes, and has its centring learnt as in `hmc`. The result is unreliable,
    with a warning, if R-hat exceeds 1.02 (1.01 with up to four chains), `ess` is below 400, or an
    independent importance sample disagrees.

    Args:
        key: A PRNG key.
        target: What to sample.
        num_samples: Draws kept from each chain.
        num_chains: How many chains run side by side.
        num_warmup: Steps dropped from each chain, rounded up to a multiple of 32. By default 200 a
            coordinate, and at least 1,000; or 1,000 for a large model.
        thinning: Steps for each kept draw.
        proposal: `proposals.random_walk`, `proposals.conditional`, or any proposal, for an
            independence move. These are not adapted.
        init: A position for all chains, or one for each along a leading axis. By default, starts
            are dispersed around every mode that a search finds.
        batch_size: Densities evaluated at once. By default it follows from the model's size.
        mesh: Devices to share the chains.
        progress: Whether to show progress bars. By default, for slow steps in a terminal or
            notebook.

    Raises:
        ValueError: If `init` has no finite density.
        SamplingError: If no start is found, or a chain reaches an infinite density.

    Examples:
        >>> result = jaxmc.metropolis(key, target, 2_000)
        >>> result.samples["mu"].shape, bool(result.diagnostics.r_hat < 1.01)
        ((16000,), True)
    """
    stream, target, num_samples = requests.begin(key, target, num_samples, batch_size, mesh)
    num_chains = arguments.count("num_chains", num_chains)
    thinning = arguments.count("thinning", thinning)
    num_warmup = (
        default_warmup(target)
        if num_warmup is None
        else arguments.count("num_warmup", num_warmup, least=0)
    )
    arguments.count("num_samples * thinning", num_samples * thinning)
    requests.require_room("num_samples * num_chains", target, (num_samples + BLOCK) * num_chains)
    move = resolve_move(proposal, target)
    starts = None if init is None else given_starts(target, init, num_chains)
    request = Request(
        method="metropolis",
        num_chains=num_chains,
        num_rows=num_samples,
        num_samples=num_samples * num_chains,
        least_ess=4 * verdicts.LEAST_ESS,
        num_warmup=num_warmup,
        thinning=thinning,
        budget=0,
        batch_size=batch_size,
    )
    # Only a fit can batch an independence proposal.
    with_fit = not needs_no_fit(target) or isinstance(move, Independent)
    with bars.shown(progress):
        if move is None and not with_fit:
            engine = Engine.of(target, gradients=False)
            points = starts and starts.point
            return deliver(run_chains(stream, target, engine, points, request)[0])
        if starts is None and not with_fit:
            starts = unfitted_starts(streams.fork(stream, "starts"), target, num_chains)
        blocks = discrete_blocks(target) if move is None else None
        given = move.proposal if isinstance(move, Independent) else None
        fitted = common.reference(stream, target, given) if with_fit else None
        return deliver(_walk(stream, target, move, blocks, starts, request, fitted))
