"""The density to be sampled, with its data."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxmc.model.density import Density
from jaxmc.model.numpyro.arguments import named_arrays
from jaxmc.model.numpyro.recording import Source, record
from jaxmc.model.numpyro.sites import Site, Values
from jaxmc.model.program import pickled
from jaxmc.model.stored import StoredProgram, of_draws, stored
from jaxmc.runtime import arguments, streams
from jaxmc.runtime.errors import LostModel
from jaxmc.runtime.pytrees import PyTree, Record, float_type, static, transient
from jaxmc.runtime.sharding import flat_mesh

T = TypeVar("T")


class Target(Density):
    """An unnormalised density with its data, made by `from_numpyro` or `from_log_density`.

    It is a pytree whose leaves are the data, so new data of the same shape need no new compilation.
    Of its members only `log_density` and `unconstrained` are public; the rest serve the samplers,
    and may change.

    Examples:
        >>> bowl = jaxmc.from_log_density(lambda x: -jnp.sum(x**2), jnp.zeros(2))
        >>> float(bowl.log_density(jnp.ones(2)))
        -2.0
    """

    # For from_log_density, the position's pytree structure and the names of its leaves.
    structure: tuple[Any, tuple[str, ...]] | None = static(default=None)
    # The user's own model and arguments, which do not survive a JAX transformation.
    source: Source | None = transient(default=None)
    memo: dict[str, Any] | None = transient(default=None)  # of what is made from `source`

    def __getstate__(self) -> dict[str, Any]:
        source = (self.memo or {}).get("snapshot", self.source)
        with jax.enable_x64(self.program.dtype == np.float64):
            own = (pickled(source), self.data) if source and is_given_by(self, source) else None
        return vars(self) | {"program": stored(self.program, own), "source": None, "memo": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["program"] is None:
            lost = of_draws({}, float_type(), "it was pickled by an earlier jaxmc")
            state |= {"program": lost, "source": None, "memo": None}
        vars(self).update(state)

    @property
    def own_source(self) -> Source | None:
        """Its model and arguments, if it still has them. A pickled one has them rebuilt."""
        return self.source or self.program.own_source

    @property
    def snapshot(self) -> Source | None:
        """Likewise, with a NumPyro model's arrays and tables as they were when it was run."""
        if self.structure is not None:
            return None
        return (self.memo or {}).get("snapshot") or self.own_source

    @property
    def constants(self) -> dict[str, np.ndarray]:
        """The model's numeric arguments."""
        return named_arrays(*snapshot) if (snapshot := self.snapshot) else {}

    def require_model(self) -> None:
        """Raises `LostModel` if it was pickled, and its model cannot be rebuilt."""
        if isinstance(self.program, StoredProgram):
            self.program.open()

    @property
    def has_model(self) -> bool:
        try:
            self.require_model()
        except LostModel:
            return False
        return True

    def __repr__(self) -> str:
        sites = (f"{site.name}: {site.dtype}{list(site.shape)}" for site in self.layout.sites)
        return f"Target({', '.join(sorted(sites))})"

    def log_density(self, position: PyTree) -> jax.Array:
        """The log density at one position, on the model's own scale and without any Jacobian.

        It is -inf outside the support, and NaN where a distribution's parameters are invalid.
        Entries for deterministic sites are ignored.

        Raises:
            ValueError: If `position` lacks a latent site or has the wrong shape.
        """
        return jnp.asarray(self.density_of(self.latents(position)))

    @property
    def unconstrained(self) -> "Unconstrained":
        """The target as a log density of one flat vector of real numbers, for other samplers."""
        return Unconstrained(self)

    @property
    def has_evidence(self) -> bool:
        return self.structure is not None or not any(site.improper for site in self.layout.sites)

    def why_no_density(self) -> str:
        """What to say when no point of positive density was found."""
        points = streams.normal(streams.fixed(), (64, self.layout.size))
        terms = jax.vmap(self.at)(points).terms if self.has_model else {}
        names = [repr(name) for name, term in terms.items() if not jnp.isfinite(term).any()]
        where = ""
        if names and self.structure is None:
            where = f" It is NaN or zero at site {', '.join(names)}."
        return (
            f"No point with a finite log density was found.{where} Look for an overflow, as in exp "
            "of an unscaled predictor, and for invalid parameters or data. Or give a start, prior "
            "or proposal where the density is positive."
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
        self,
        position: PyTree,
        argument: str = "position",
        leading: tuple[int, ...] = (),
        sites: Sequence[Site] | None = None,
    ) -> Values:
        """The latent `sites` of `position`, by default all, with their shapes checked."""
        values = self.named(position, argument)
        found = {}
        for site in sites or self.layout.sites:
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


class Unconstrained(Record):
    """A target on flat, unconstrained coordinates. Its methods work under `jit`, `vmap` and `grad`.

    A discrete site's value is its coordinate, rounded, so the gradient there is zero.

    Examples:
        >>> positive = jaxmc.from_log_density(lambda x: -x, 1.0, support=constraints.positive)
        >>> flat = positive.unconstrained
        >>> point = flat.unconstrain(1.0)
        >>> flat.size, float(flat.log_density(point)), float(flat.constrain(point))
        (1, -1.0, 1.0)
    """

    _target: Target

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return self._target.layout.size

    def _checked(self, point: Any) -> jax.Array:
        if np.shape(point) != (self.size,):
            raise ValueError(
                f"point must have shape {(self.size,)}, not {np.shape(point)}. Make one with "
                "unconstrain(position), and use jax.vmap for several."
            )
        return jnp.asarray(point)

    def log_density(self, point: Any) -> jax.Array:
        """With the Jacobian, so that its integral is the evidence. It is -inf in place of NaN."""
        found = self._target.density_at(self._checked(point))
        return jnp.where(jnp.isnan(found), -jnp.inf, found)

    def constrain(self, point: Any) -> PyTree:
        """The position at a point, with its deterministic sites."""
        return self._target.position(self._target.values_at(self._checked(point)))

    def unconstrain(self, position: PyTree) -> jax.Array:
        """The point of a position. It is all NaN if a value lies outside its support."""
        return jnp.asarray(self._target.point_of(self._target.latents(position)))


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


def mapped(function: Callable[[Any], Any], tree: T) -> T:
    """`jax.tree.map`, under which a target keeps the user's model."""

    def one(node: Any) -> Any:
        if not isinstance(node, Target):
            return function(node)
        return jax.tree.map(function, node)._replace(source=node.source, memo=node.memo)

    return jax.tree.map(one, tree, is_leaf=lambda node: isinstance(node, Target))


def is_given_by(target: Target, source: Source) -> bool:
    """Whether the model, which may read what has since changed, still gives this target."""
    try:
        recordings, data = record(source)
    except Exception:  # it could be recorded before
        return False
    same = functools.partial(np.array_equal, equal_nan=True)
    return recordings == target.program.recorded and all(map(same, data, target.data))


def model_of(target: Target) -> Callable[..., Any]:
    model = target.program.model if target.source is None else target.source.model
    if model is None:
        raise ValueError(
            "This result lost its model in jit or vmap, and several functions have had the same "
            "operations. Use numpyro.infer.Predictive(model, result.samples), or fit outside jit."
        )
    return model


def source_of(target: Target) -> Source:
    """A target that has passed through `jit` keeps only its data.

    Those are put into the arguments with which its program was last called.
    """
    if (source := target.own_source) is not None:
        return source
    if target.program.latest is None:
        raise ValueError(
            "This needs the model's arguments, which the target lost in jit or vmap. Make the "
            "target inside the function that uses it."
        )
    origin = target.program.latest[0]
    first = jax.device_get(target.program.latest[1])

    def current(value: Any) -> Any:
        for old, new in zip(first, target.data, strict=True):
            alike = hasattr(value, "shape") and value.shape == old.shape
            if alike and np.array_equal(np.asarray(value, old.dtype), old):
                return new
        return value

    return Source(origin.model, *jax.tree.map(current, origin[1:]))
