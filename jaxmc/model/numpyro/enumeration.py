"""Summing out the discrete sites that a model marks for enumeration."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpyro
from numpyro.primitives import Messenger

from jaxmc.model.numpyro import arguments, densities
from jaxmc.model.numpyro.handlers import Message, is_factor
from jaxmc.runtime import private
from jaxmc.runtime.pytrees import Array


class _Prepare(Messenger):
    """Gives the sites the values that they have in the plain run."""

    def __init__(self, call: Callable[[], Any], values: dict[str, Any]) -> None:
        super().__init__(call)
        self.values = values

    def process_message(self, message: Message) -> None:
        if message["type"] != "sample":
            return
        if message["is_observed"] and not is_factor(message):
            message["value"] = arguments.observation(message["name"], message["value"])
        elif message["name"].replace(private.PREVIOUS, "") in self.values:
            message["infer"].pop("enumerate", None)
            # Otherwise funsor would sum over the name, which a scan's first steps share.
            message["is_observed"] = message["value"] is not None


def _funsor(first: str) -> Any:
    try:
        import funsor  # noqa: F401
        from numpyro.contrib import funsor as numpyro_funsor
    except ImportError as error:
        raise ImportError(
            f"Site {first!r} is marked for enumeration, which needs funsor: pip install funsor. "
            "Or remove the mark, and jaxmc samples the site directly."
        ) from error
    return numpyro_funsor


def marginal(call: Callable[[], Any], first: str, plate_depth: int) -> Callable[..., Array]:
    """The log density of the other latents. It runs the model again, on enumerated values."""
    tools = _funsor(first)

    def density(values: dict[str, Any]) -> Array:
        with numpyro.handlers.block():
            model = tools.enum(_Prepare(call, values), -plate_depth - 1)
            total, trace = tools.log_density(model, (), {}, values)
        for site in trace.values():
            if site["type"] == "sample":
                total = jnp.where(jnp.any(densities.invalid_parameters(site["fn"])), jnp.nan, total)
        return total

    return density
