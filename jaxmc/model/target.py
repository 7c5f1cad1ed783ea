"""The density to be sampled, with its data."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxmc.frontend.recording import Source
from jaxmc.frontend.sites import Values
from jaxmc.model.density import Density
from jaxmc.runtime import arguments, streams
from jaxmc.runtime.pytrees import PyTree, float_type, static, transient
from jaxmc.runtime.sharding import flat_mesh


class Target(Density):
    """An unnormalised density with its data, made by `from_numpyro` or `from_log_density`.

    It is a pytree whose leaves are the data, so new data of the same shape need no new compilation.
    Of its members only `log_density` is public; the rest serve the samplers, and may change.

    Examples:
        >>> bowl = jaxmc.from_log_density(lambda x: -jnp.sum(x**2), jnp.zeros(2))
        >>> float(bowl.log_density(jnp.ones(2)))
        -2.0
    """

    # For from_log_density, the position's pytree structure and the names of its leaves.
    structure: tuple[Any, tuple[str, ...]] | None = static(default=None)
    # The user's own model and arguments, which do not survive a JAX transformation or a pickle.
    source: Source | None = transient(default=None)
    memo: dict[str, Any] | None = transient(default=None)  # of what is made from `source`

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"source": None, "memo": None}

    def __repr__(self) -> str:
        sites = (f"{site.name}: {site.dtype}{list(site.shape)}" for site in self.layout.sites)
        return f"Target({', '.join(sites)})"

    def log_density(self, position: PyTree) -> jax.Array:
        """The log density at one position, on the model's own scale and without any Jacobian.

        It is -inf outside the support, and NaN where a distribution's parameters are invalid.
        Entries for deterministic sites are ignored.

        Raises:
            ValueError: If `position` lacks a latent site or has the wrong shape.
        """
        return self.density_of(self.latents(position))

    @property
    def has_evidence(self) -> bool:
        return self.structure is not None or not any(site.improper for site in self.layout.sites)

    def why_no_density(self) -> str:
        """What to say when no point of positive density was found."""
        points = streams.normal(streams.fixed(), (64, self.layout.size))
        terms = jax.vmap(self.at)(points).terms
        names = [repr(name) for name, term in terms.items() if not np.isfinite(term).any()]
        where = ""
        if names and self.structure is None:
            where = f" It is NaN or zero at site {', '.join(names)}."
        return (
            f"No point with a finite log density was found.{where} Check the data and the "
            "distributions' parameters, or give a start, prior or proposal where the density is "
            "positive."
        )

    def named(self, position: PyTree, argument: str = "position") -> Values:
        """A position, or a pytree like it, as a dict by site name."""
        if self.structure is None:
            if not isinstance(position, dict):
                raise TypeError(
                    f"{argument} must be a dict by site name, with the sites of {self}."
                )
            return position
        structure, names = self.structure
        try:
            return dict(zip(names, structure.flatten_up_to(position), strict=True))
        except ValueError:
            raise ValueError(
                f"{argument} must have the structure of the target's start, {structure}."
            ) from None

    def position(self, values: Values) -> PyTree:
        """The inverse of `named`."""
        return (
            values
            if self.structure is None
            else self.structure[0].unflatten([values[n] for n in self.structure[1]])
        )

    def latents(
        self, position: PyTree, argument: str = "position", leading: tuple[int, ...] = ()
    ) -> Values:
        """The latent sites of `position` by name, checked against their shapes after the `leading`
        axes.
        """
        values = self.named(position, argument)
        found = {}
        for site in self.layout.sites:
            if site.name not in values:
                raise ValueError(f"{argument} has no value for the latent site {site.name!r}.")
            value = values[site.name]
            value = value if isinstance(value, jax.Array | np.ndarray) else jnp.asarray(value)
            if value.shape != leading + site.shape:
                raise ValueError(
                    f"{argument} has shape {value.shape} at site {site.name!r}, not "
                    f"{leading + site.shape}."
                )
            found[site.name] = value if site.discrete else value.astype(self.program.dtype)
        return found


def prepared(target: Any, batch_size: int | None = None, mesh: Mesh | None = None) -> Target:
    """Check a user's target, and give it the options of this run."""
    if not isinstance(target, Target):
        raise TypeError(
            "target must come from jaxmc.from_numpyro(model, *args) or "
            f"jaxmc.from_log_density(log_density, start), not be a {type(target).__name__}."
        )
    if target.program.dtype != float_type():
        raise ValueError(
            f"target was made in {target.program.dtype}, but JAX now uses {float_type()}. Make it "
            "again."
        )
    if jax.tree.map(jnp.shape, target.data) != jax.tree.map(jnp.shape, target.program.shapes):
        raise ValueError("target is a batch of targets. Map over it with jax.vmap.")
    block = target.plan.block if batch_size is None else arguments.count("batch_size", batch_size)
    return target._replace(plan=dataclasses.replace(target.plan, block=block, mesh=flat_mesh(mesh)))
