"""`sample`: the method that suits the model, and others only if its verdict calls for them."""

import functools
from typing import Any

import jax
from jax.sharding import Mesh

from jaxmc.checks.verdicts import Problem
from jaxmc.model import precision, requests
from jaxmc.model.target import Target
from jaxmc.proposals.nested import fitting
from jaxmc.results.delivery import attended, deliver
from jaxmc.results.draws import Draws
from jaxmc.runtime import arguments, interruption, streams
from jaxmc.runtime.pytrees import is_traced
from jaxmc.runtime.streams import Stream
from jaxmc.samplers import common, fields, forms, hmc, refits
from jaxmc.samplers.chains import run_chains
from jaxmc.samplers.escalation import ARITHMETIC, SEVERAL_REGIONS, Escalation, resample_fit


def _in_some_form(
    stream: Stream, target: Target, init: Any, num_samples: int, budget: int, batch_size: int | None
) -> Draws:
    """The escalation, on a form with other sites summed out if one should serve better."""
    options = num_samples, budget, batch_size
    attempts: list[str] = []
    for index, form in enumerate(forms.forms_of(target)):
        own = streams.fork(stream, "form", index)
        with interruption.converting(functools.partial(forms.so_far, target=target)):
            result = Escalation(own, form, forms.init_for(form, init), *options, target).run()
        attempts += (f"{forms.in_words(form, target)}, {each}" for each in result.attempts)
        if result._verdict.sound:
            return forms.restored(result, target)._replace(attempts=tuple(attempts))
        if not result._verdict.has(Problem.CUT_OFF):
            if result._verdict.has(SEVERAL_REGIONS | Problem.MISSED_MODE):  # none is to be lost
                init = refits.Start(refits.points_of(own, target, result, hmc.EXPLORERS // 2))
            break
    result = Escalation(stream, target, init, *options).run()
    return result._replace(attempts=(*attempts, *result.attempts))


def _direct(stream: Stream, target: Target, *options: Any) -> Draws:
    """The escalation, and all of it again in float64 if float32 is what failed."""
    first = _in_some_form(stream, target, *options)
    wide = precision.same_in_float64(target) if first._verdict.has(ARITHMETIC) else None
    if wide is None:
        return deliver(first)
    with jax.enable_x64(True):
        second = _in_some_form(stream, wide, *options)
        attempts = *first.attempts, *(f"in float64, {each}" for each in second.attempts)
        return precision.as_numpy(deliver(second._replace(attempts=attempts)))


def _traced(
    stream: Stream, target: Target, init: Any, num_samples: int, budget: int, batch_size: int | None
) -> Draws:
    """The first choice alone."""
    start = refits.start_from(stream, target, init, 1)
    if not common.suits_chains(target):
        return resample_fit(
            stream, target, common.fit(stream, target, start.points), num_samples, budget
        )
    if (curvature := fields.for_a_trace(target)) is not None:
        own = streams.fork(stream, "nested")
        proposal = fitting.fit(own, curvature, start.points).proposal
        return fields.resample(own, target, proposal, num_samples, budget)
    kernel, request = hmc.for_sample(target, num_samples, budget, batch_size, True)
    return run_chains(streams.fork(stream, "chains"), target, kernel, start.hints, request).result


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

    A hierarchical model, or one of more than 16 coordinates, goes to `sir` with
    `proposals.nested_laplace` if it has a field, and otherwise to the chains of `hmc`. Any other
    goes to `sir` with a Student-t mixture, as does a plain regression with many rows.
    Poor weights lead on to the chains too. Chains that disagree run again in each mode, and the
    modes are weighed by their evidence. Last comes `smc`.
    A method that is not reached is not compiled, and `result.attempts` records what was tried.
    Beyond 16 coordinates, discrete latents are summed out where that helps, and drawn afterwards.
    Under `jit` or `vmap` only the first choice runs, on the model as it is written. No chains could
    follow poor weights there, so a regression beyond 16 coordinates goes straight to them.

    After Ctrl-C, the `result` of the `KeyboardInterrupt` holds the draws so far.

    If rounding has spoilt a fit in float32, it is repeated in float64, with a budget of its own. No
    setting changes, and the result then holds NumPy's float64 arrays.

    Args:
        key: A PRNG key.
        target: What to sample.
        num_samples: How many draws to return.
        max_evaluations: The budget of density evaluations, of which a gradient counts as four. By
            default 5,000 a draw, and at least 20 million. The first choice always gets one round.
            Weighing the modes that the chains have found gets as much again.
        batch_size: Densities evaluated at once. By default it follows from the model's size.
        mesh: Devices to share the work.
        progress: Whether to show progress bars. By default, for slow steps in a terminal or
            notebook.
        init: An earlier result of the same model, whose data or priors may have changed. Its tuning
            or proposal is used if it still fits, and `attempts` says how far the posterior has
            moved. Or values for some of the latent sites, as one more start of the search.

    Raises:
        ValueError: If `init` has no finite density, or belongs to another model.
        SamplingError: If no point of positive density is found, or one of infinite density.

    Examples:
        >>> result = jaxmc.sample(key, target)
        >>> result.attempts
        ('sir with a Student-t mixture: reliable',)
    """
    stream, target, num_samples = requests.begin(key, target, num_samples, batch_size, mesh)
    budget = min(hmc.default_budget(num_samples), arguments.LARGEST_COUNT)
    if max_evaluations is not None:
        budget = arguments.count("max_evaluations", max_evaluations)
    if is_traced(stream, target, init):
        return deliver(_traced(stream, target, init, num_samples, budget, batch_size))
    with attended(progress):
        return _direct(stream, target, init, num_samples, budget, batch_size)
