"""Learning how far to centre each location-scale element (Kleppe, 2019, arXiv:1806.02068)."""

from jaxmc.mcmc.adapt import lockstep
from jaxmc.mcmc.kernels.transition import Kernel
from jaxmc.model.numpyro.centring import Centring
from jaxmc.model.numpyro.coordinates import Place
from jaxmc.runtime.arrays import cast_like, choose, namespace
from jaxmc.runtime.pytrees import Array

CENTRING_DRAWS = 160  # more cost time on the host, and learn little more


def learn_centring(place: Place) -> Centring:
    """For each element, the pseudo-observation under which its draws are likeliest."""
    xp = namespace(place)
    location = place.location
    scale = place.scale
    value = place.point[: len(scale)]
    dot = xp.linalg.vecdot
    variance = xp.var(value, axis=1)
    prior_precision = xp.exp(-2 * xp.mean(xp.log(scale), axis=1))
    guess = xp.maximum(1 / variance - prior_precision, 0.05 * prior_precision)
    ones = xp.ones_like(guess)
    prior = scale**-2
    best = Centring(0 * ones, ones, 0 * ones)
    lowest = xp.inf * ones
    pull = prior * (value - location)
    for precision in (0 * ones, guess / 3, guess, 3 * guess, 1 / variance):
        # Given the observation y, the standardised residual is (pull + λ (value − y)) · spread.
        total = prior + precision[:, None]
        spread = 1 / xp.sqrt(total)
        residual = (pull + precision[:, None] * value) * spread
        slope = precision[:, None] * spread
        observation = dot(residual, slope) / (dot(slope, slope) + 1e-30)
        residual -= observation[:, None] * slope
        loss = dot(residual, residual) - xp.sum(xp.log(total), axis=1)
        best = choose(loss < lowest, Centring(ones, precision, observation), best)
        lowest = xp.fmin(loss, lowest)
    return best


def recentred(kernel: Kernel, draws: Array, sound: Array) -> tuple[Kernel, Array, Array]:
    """A centring that is learnt from the columns `sound`, and all the draws with and without it."""
    place = lockstep.evaluate(lockstep.PLACE, kernel, draws)
    latest = sound[-CENTRING_DRAWS:]
    xp = namespace(place, sound)
    centring = learn_centring(Place(*(xp.take(part, latest, axis=1) for part in place)))
    density = kernel.density._replace(centring=cast_like(centring, kernel.density.centring))
    return kernel._replace(density=density), density.positions(place), place.point
