"""Random-walk Metropolis–Hastings on many chains at once."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from jaxmc.diagnostics import verdicts
from jaxmc.diagnostics.mixing import Criteria
from jaxmc.mcmc import modes, refits, setup
from jaxmc.mcmc.adapt import lockstep
from jaxmc.mcmc.rounds import Request
from jaxmc.mcmc.setup import needs_no_fit, num_starting_modes
from jaxmc.model import requests
from jaxmc.model.target import Target
from jaxmc.proposals import default
from jaxmc.proposals.base import draw
from jaxmc.proposals.moves import Independent
from jaxmc.proposals.resolving import resolve_move
from jaxmc.proposals.student import StudentMixture
from jaxmc.results.delivery import attended, deliver
from jaxmc.results.draws import Draws
from jaxmc.runtime import arguments, streams
from jaxmc.runtime.control import stage
from jaxmc.runtime.pytrees import PyTree, is_traced

TESTED_MODES = 4  # chains that start in so many modes show by R-hat whether they mix


@stage()
def _modes_left_to_r_hat(fitted: StudentMixture) -> StudentMixture:
    """Chains that start in several modes test for themselves whether anything lies between them.

    A search with no gradient can take one broad mode for very many.
    """
    tested = num_starting_modes(fitted) >= TESTED_MODES
    return fitted._replace(log_missed=jnp.where(tested, -jnp.inf, fitted.log_missed))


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
        num_warmup: Steps dropped from each chain, in multiples of 16. By default 200 a
            coordinate, and at least 1,000; or 1,000 for a large model.
        thinning: Steps for each kept draw.
        proposal: `proposals.random_walk`, `proposals.conditional`, or any proposal, for an
            independence move. These are not adapted.
        init: Values for some or all of the latent sites: one for all chains, or one for each along
            a leading axis. Or an earlier result, as for `sample`. By default, starts are
            dispersed around every mode that a search finds.
        batch_size: Densities evaluated at once. By default it follows from the model's size.
        mesh: Devices to share the chains.
        progress: Whether to show progress bars. By default, for slow steps in a terminal or
            notebook.

    Raises:
        ValueError: If `init` has no finite density, or belongs to another model.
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
    requests.require_room(
        "num_samples * num_chains", target, (num_samples + lockstep.ROWS) * num_chains
    )
    move = resolve_move(proposal, target)
    given = refits.origin_from(stream, target, init, num_chains)
    origin: Any = None if isinstance(given, setup.Hints) else given
    criteria = Criteria(num_chains, num_samples, 4 * verdicts.LEAST_ESS)
    request = Request("metropolis", criteria, num_samples * num_chains, num_warmup, thinning)
    options = num_chains, is_traced(stream, target, given, move), batch_size
    supplied = move.proposal if isinstance(move, Independent) else None
    with attended(progress):
        fitted = None
        if supplied is not None and default.is_own_check(supplied, target):
            # From anywhere else an independence move might never get away.
            if origin is None:
                origin, _ = draw(streams.fork(stream, "origin"), target, supplied, num_chains)
        elif supplied or not needs_no_fit(target):  # only a fit can check an independence proposal
            fitted = default.reference(stream, target, supplied)
        if origin is None and fitted is not None:
            origin = fitted
            fitted = _modes_left_to_r_hat(fitted) if num_chains >= TESTED_MODES else fitted
        kernel = setup.kernel_for("metropolis", target, move, *options)
        origin = given if origin is None else origin
        result = modes.run_and_audit(stream, target, kernel, origin, request, fitted)
        return deliver(refits.with_shift(result, init))
