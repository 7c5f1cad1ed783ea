"""What each method is likely to cost, which decides what is tried and for how long.

The unit is a number in an array, or about 3 ns of one core. They are good to a factor of three.
"""

import numpy as np

from jaxmc.marginal.curvature import Curvature
from jaxmc.mcmc.kernels.transition import GRADIENT_COST
from jaxmc.model.program import Program
from jaxmc.proposals.nested.proposal import NestedLaplace
from jaxmc.runtime import arrays, streams
from jaxmc.runtime.pytrees import on_host
from jaxmc.runtime.streams import Stream

COMPILING_CHAINS = 2e9
USUAL_GRADIENTS = 800_000  # of chains on a hierarchy, when nothing is known of its posterior
# For modes that the chains could not cross, since a search among them seldom succeeds late.
PATIENCE = 1.5e10
PATIENT_RUNS = 4  # like the first, if that is more
GRADIENTS_PER_DRAW = 4  # for each effective one, before dimension and dependence multiply them
NUM_PROBED = 64  # draws
SPACING = 0.2  # of a second difference, in standard deviations


def of_chains(program: Program, gradients: float = USUAL_GRADIENTS) -> float:
    return COMPILING_CHAINS + gradients * program.gradient_cost


def patience(program: Program, first_run: int) -> int:
    """The evaluations for all that follows such chains, unless the user has set a budget."""
    return int(max(PATIENCE * GRADIENT_COST / program.gradient_cost, PATIENT_RUNS * first_run))


def of_fitting(curvature: Curvature) -> float:
    """A search by differences takes as many Hessians as a quadratic has terms, at each turn."""
    return curvature.cost * (1_000 + 100 * curvature.field.num_hyperparameters**2)


def chain_gradients(stream: Stream, proposal: NestedLaplace) -> float:
    """For an effective draw, from how much wider each coordinate is than it is given the others.

    That ratio of variances is about the memory of a hyperparameter, which can move only as far as
    the field lets it. In the field, its root is about the factor by which steps must shrink.
    """
    density, is_field = proposal.curvature.density, proposal.curvature.field.is_field
    points = on_host(proposal._draw(streams.fork(stream, "draws"), NUM_PROBED)[0])
    deviations = np.subtract(*np.nanquantile(points, [0.84, 0.16], axis=0)) / 2
    signs = np.sign(on_host(arrays.normal(streams.fork(stream, "signs"), points.shape)))

    @np.errstate(invalid="ignore")
    def mean_ratio(among: np.ndarray) -> float:
        steps = (SPACING * signs * deviations * among).astype(points.dtype)
        around = np.concatenate([points, points - steps, points + steps])
        centre, left, right = on_host(density.densities(around)).reshape(3, -1)
        falls = np.nan_to_num(2 * centre - left - right, nan=np.inf)
        return max(float(np.median(falls)) / SPACING**2 / among.sum(), 1)

    steps = GRADIENTS_PER_DRAW * density.layout.size**0.25 * mean_ratio(is_field) ** 0.5
    return steps * (1 + mean_ratio(~is_field))
