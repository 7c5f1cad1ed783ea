"""The target and the draws of a finished run of NumPyro's `MCMC`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpyro.infer import MCMC

from jaxmc.model.building import from_log_density, from_numpyro
from jaxmc.model.numpyro.functions import Summing, negated, numpyro_energy
from jaxmc.model.numpyro.sites import Values
from jaxmc.model.target import Target
from jaxmc.runtime import private
from jaxmc.runtime.control import stage
from jaxmc.runtime.pytrees import Array

OTHER_ARGUMENTS = "Pass the arguments that mcmc.run had after its key, unchanged."


def _target(model: Callable[..., Any], drawn: Any, args: Any, kwargs: Any) -> Target:
    target = from_numpyro(model, *args, **kwargs)
    summed = tuple(s.name for s in target.layout.sites if s.discrete and s.name not in drawn)
    return from_numpyro(Summing(model, summed), *args, **kwargs) if summed else target


def _same_density(one: Target, other: Target, latents: Values) -> bool:
    if one.program is other.program and all(map(_identical, one.data, other.data)):
        return True
    if one.layout.sites != other.layout.sites:
        return False
    first, second = (each.map(Target.density_of, latents) for each in (one, other))
    return np.allclose(first, second, 1e-5, 1e-3, equal_nan=True)


def _identical(one: Array, other: Array) -> bool:
    return np.array_equal(one, other, equal_nan=True)


def _has_recorded_energy(mcmc: MCMC, target: Target, last: Values) -> bool:
    """Whether some chain ended with the energy that the model now gives, if it kept one.

    This sees what has been changed in place, and draws that were transformed wrongly.
    """
    recorded = getattr(mcmc.last_state, "potential_energy", None)
    source = target.source
    plain = not (target.layout.has_discrete or target.program.info.enumerated)
    if recorded is None or source is None or not plain:
        return True
    for chain, energy in enumerate(np.ravel(recorded)[:4]):
        position = {name: each[chain] for name, each in last.items()}
        if np.isclose(-_density(target, position), energy, 1e-5, 0.02):
            return True
    # NumPyro has other coordinates for a site whose support it declares too widely.
    energy = numpyro_energy(source, position)
    return not np.isfinite(energy) or bool(
        np.isclose(energy, np.ravel(recorded)[chain], 1e-5, 0.02)
    )


@stage()
def _density(target: Target, latents: Values) -> Array:
    return target.density_at(target.point_of(latents))


def read(mcmc: MCMC, args: Any, kwargs: Any) -> tuple[Target, Values]:
    """The target, and the draws of its latent sites by chain."""
    if not isinstance(mcmc, MCMC):
        raise TypeError(f"mcmc must be a numpyro.infer.MCMC, not {type(mcmc).__name__}.")
    states = private.collected_states(mcmc)
    if states is None or not jax.tree.leaves(states)[0].size:
        raise ValueError("mcmc has no draws. Call mcmc.run(key, ...) first.")
    drawn = jax.device_get(mcmc.get_samples(group_by_chain=True))
    if (model := getattr(mcmc.sampler, "model", None)) is None:
        if (potential := private.potential_of(mcmc.sampler)) is None:
            raise ValueError("The kernel of mcmc has neither a model nor a potential_fn.")
        start = jax.tree.map(lambda leaf: leaf[0, 0], drawn)
        target = from_log_density(negated, start, potential)
        return target, target.named(drawn)

    try:
        target = _target(model, drawn, args, kwargs)
        latents = target.latents(drawn, "mcmc", jax.tree.leaves(drawn)[0].shape[:2])
    except (TypeError, ValueError) as error:
        raise ValueError(f"{error} {OTHER_ARGUMENTS}") from error
    last = {name: each[:, -1] for name, each in latents.items()}
    original = _target(model, drawn, *private.run_arguments(mcmc))
    if not _same_density(target, original, last):
        raise ValueError(f"These arguments give another density than the run's. {OTHER_ARGUMENTS}")
    if not _has_recorded_energy(mcmc, target, last):
        raise ValueError(
            "The model no longer gives the energy that the run recorded at its last draw. "
            f"{OTHER_ARGUMENTS} If they are, NumPyro has transformed its draws wrongly, as it can "
            "when one site bounds another: fit the model with jaxmc.sample."
        )
    return target, latents
