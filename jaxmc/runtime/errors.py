"""The ways in which a run reports that it went wrong."""

import inspect
import os
import warnings
from typing import Any

import jax

# What JAX raises when users' code asks for the value of something that is traced.
NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class ReliabilityWarning(UserWarning):
    """Draws exist but cannot be trusted. The message gives each reason with its remedy.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", jaxmc.ReliabilityWarning)  # stop at a doubtful fit
        ...     result = jaxmc.sample(key, target)
    """


class SamplingError(RuntimeError):
    """There is no full set of draws, or `check()` was called on an unreliable result.

    Attributes:
        result: What was drawn. Missing draws are NaN, or the smallest integer at integer sites.

    Examples:
        >>> try:
        ...     jaxmc.rejection(key, target, 1_000, max_proposals=100)
        ... except jaxmc.SamplingError as error:
        ...     print(error.result.reliable)
        False
    """

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class Refusal(ValueError):
    """A model that cannot be sampled, in whatever form its arguments are given."""


class LostModel(ValueError):
    """Why the model of a pickled result cannot be had, as a clause about that model."""

    def __str__(self) -> str:
        return (
            f"This needs the model of a pickled result, but {self.args[0]}. The draws are whole. "
            "Make the target again, and pass it to jaxmc.from_arviz(result.to_arviz(), target) if "
            "it is the one that was fitted, or else to jaxmc.sample with init=result."
        )


def warn(message: str, category: type[Warning] = ReliabilityWarning) -> None:
    """Warn at the first line outside this package."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


class Unsuitable(ValueError):
    """Why a model has no field that a nested Laplace proposal can use, as a clause about it."""
