"""`sample`: the method that suits the model, and others only if its verdict calls for them."""

from typing import Any

import jax
from jax.sharding import Mesh

from jaxmc.automatic import loop
from jaxmc.automatic.methods import Options
from jaxmc.mcmc import hmc
from jaxmc.model import requests
from jaxmc.model.target import Target
from jaxmc.results.delivery import attended
from jaxmc.results.draws import Draws
from jaxmc.runtime import arguments
from jaxmc.runtime.pytrees import is_traced


def sample(
    key: jax.Array,
    target: Target,
    num_samples: int = 4_000,
    *,
    max_evaluations: int | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    init: Any = None,
) -> Draws:
    """Equally weighted draws with an `ess` of at least half their number, or a verdict on why not.

    Weights come first: `sir` with a Student-t mixture for a model of up to 16 coordinates or a
    plain regression with many rows, and with `proposals.nested_laplace` for a hierarchy or a larger
    model that has a field. Weights that are only too few get more proposals. Poor weights get a
    flow, or `smc` with the field integrated out, where that should be quicker than chains. All else
    goes to the chains of `hmc`. Chains that disagree run again in each mode, and the modes are
    weighed by their evidence. Last comes `smc`. Beyond 16 coordinates, discrete latents are summed
    out where that helps, and drawn afterwards. `result.attempts` records what was tried, and if
    nothing was reliable, the result is the best attempt.

    Under `jit` or `vmap` only the first choice runs, on the model as it is written.

    After Ctrl-C, the `result` of the `KeyboardInterrupt` holds the draws so far.

    If rounding has spoilt a fit in float32, it is repeated in float64. No setting changes, and the
    result then holds NumPy's float64 arrays.

    Args:
        key: A PRNG key.
        target: What to sample.
        num_samples: How many draws to return.
        max_evaluations: The budget of density evaluations for the whole call, of which a gradient
            counts as four. The first choice always gets one round, and a search for modes is not
            counted. By default a run of chains or SMC gets 5,000 a draw and at least 20 million,
            and the call four times that; but a costly model whose chains disagree gets only four
            times what they have spent.
        batch_size: Densities evaluated at once. By default it follows from the model's size.
        mesh: Devices to share the work.
        progress: Whether to show progress bars. By default, for slow steps in a terminal or
            notebook.
        init: Further starts: an earlier result of the same model, whose data or priors may have
            changed, or values for some of the latent sites. After a result, `attempts` says how far
            the posterior has moved.

    Raises:
        ValueError: If `init` has no finite density, or belongs to another model.
        SamplingError: If no point of positive density is found, or one of infinite density.

    Examples:
        >>> result = jaxmc.sample(key, target)
        >>> result.attempts
        ('sir with a Student-t mixture: reliable',)
    """
    stream, target, num_samples = requests.begin(key, target, num_samples, batch_size, mesh)
    for_a_run = min(hmc.default_budget(num_samples), arguments.LARGEST_COUNT)
    if max_evaluations is not None:
        max_evaluations = for_a_run = arguments.count("max_evaluations", max_evaluations)
    options = Options(num_samples, batch_size, for_a_run)
    if is_traced(stream, target, init):
        return loop.first_choice(stream, target, init, options)
    with attended(progress):
        return loop.Loop(stream, init, options, max_evaluations).run(target)
