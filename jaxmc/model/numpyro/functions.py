"""Users' functions as NumPyro models: a bare log density, and what NUTS makes of a model."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.infer.util import potential_energy, unconstrain_fn
from numpyro.primitives import Messenger

from jaxmc.model.graph.closures import running_user_code
from jaxmc.model.numpyro import arguments
from jaxmc.model.numpyro.recording import Source
from jaxmc.model.numpyro.sites import Values
from jaxmc.runtime.pytrees import Array, PyTree, float_type


@dataclasses.dataclass(frozen=True)
class DensityModel:
    """A log density as a NumPyro model, with a flat prior for each leaf and one factor."""

    log_density: Callable[..., Any]
    structure: Any
    names: tuple[str, ...]
    specs: tuple[tuple[tuple[int, ...], Any], ...]

    def widened(self) -> "DensityModel":
        specs = tuple((shape, arguments.wide_type(dtype)) for shape, dtype in self.specs)
        return dataclasses.replace(self, specs=specs)

    def __call__(self, supports: tuple[Any, ...], *args: Any) -> None:
        leaves = []
        for name, (shape, dtype), support in zip(self.names, self.specs, supports, strict=True):
            flat = dist.ImproperUniform(support, (), shape, validate_args=False)
            leaves.append(
                jnp.asarray(numpyro.sample(name, flat, infer={"jaxmc_dtype": dtype})).astype(dtype)
            )
        value = self.log_density(self.structure.unflatten(leaves), *args)
        if not isinstance(value, jax.Array | np.ndarray | np.number | int | float) or jnp.ndim(
            value
        ):
            got = f"shape {jnp.shape(value)}" if hasattr(value, "shape") else type(value).__name__
            raise ValueError(
                f"log_density must return a scalar, but it returned {got}. Sum its terms."
            )
        numpyro.factor("log density", jnp.asarray(value).astype(float_type()))


def negated(position: PyTree, potential: Callable[[Any], jax.Array]) -> Array:
    with handlers.block():  # it may run a model of its own, as that of `initialize_model` does
        return -potential(position)


@dataclasses.dataclass(frozen=True)
class Summing:
    """A model with marks on the discrete sites that NUTS summed out of its own accord."""

    model: Callable[..., Any]
    names: tuple[str, ...]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        def mark(site: dict[str, Any]) -> dict[str, str]:
            return {"enumerate": "parallel"} if site["name"] in self.names else {}

        return handlers.infer_config(self.model, mark)(*args, **kwargs)


@dataclasses.dataclass(frozen=True)
class Masking:
    """A model whose first argument says which terms of some sites count."""

    model: Callable[..., Any]

    def __call__(self, counted: Values, /, *args: Any, **kwargs: Any) -> Any:
        with _MaskSome(counted):
            return self.model(*args, **kwargs)


class _MaskSome(Messenger):
    def __init__(self, counted: Values) -> None:
        super().__init__()
        self.counted = counted

    def process_message(self, message: dict[str, Any]) -> None:
        if message["type"] == "sample" and message["name"] in self.counted:
            message["fn"] = message["fn"].mask(self.counted[message["name"]])


def numpyro_energy(source: Source, position: Values) -> Array:
    """The potential energy that NumPyro's own kernels would record."""
    with running_user_code():
        return potential_energy(*source, unconstrain_fn(*source, position))
