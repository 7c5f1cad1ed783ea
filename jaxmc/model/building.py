"""The two constructors of a target."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpyro.distributions import constraints

from jaxmc.model import observations
from jaxmc.model.graph.graph import Data
from jaxmc.model.numpyro.arguments import copied, is_numbers
from jaxmc.model.numpyro.functions import DensityModel
from jaxmc.model.numpyro.recording import Source
from jaxmc.model.program import program_for
from jaxmc.model.target import Target
from jaxmc.runtime.pytrees import PyTree, is_traced


def target_for(source: Source, in_use: Data = ()) -> Target:
    program, data = program_for(source, in_use)
    if program.model != source.model:
        program.model = None
    return Target(data, None, program, program.plan, source=source, memo={})


def from_numpyro(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Target:
    """The posterior of a NumPyro model: the product of the densities of all its sample sites.

    The model is run with these very arguments. The arrays and numbers that reach JAX are copied
    into the target, so that nothing which is changed afterwards alters it. In float32 the first fit
    runs the model once more, in float64, to check for rounding.

    Args:
        model: A function with `numpyro.sample` statements.
        *args: Passed to `model`.
        **kwargs: Passed to `model`.

    Raises:
        ValueError: Naming the site, for a NaN or impossible observation, a subsampled plate, a
            random density, a support with no real coordinates, or a model with no latent site.
        TypeError: If the model branches in Python on a latent value.

    Examples:
        >>> def coin(flips, heads):
        ...     bias = numpyro.sample("bias", dist.Beta(1, 1))
        ...     numpyro.sample("heads", dist.Binomial(flips, bias), obs=heads)
        >>> jaxmc.from_numpyro(coin, 20, heads=14)
        Target(bias: float32[])
    """
    if not callable(model):
        raise TypeError(
            f"model must be a function with numpyro.sample statements, not {type(model).__name__}."
        )
    target = target_for(Source(model, args, kwargs))
    observations.check(target)
    return target._replace(memo={"snapshot": Source(model, *copied((args, kwargs)))})


def _default_support(dtype: np.dtype) -> constraints.Constraint:
    if dtype.kind in "iu":
        largest = min(np.iinfo(dtype).max, 2**30)
        return constraints.integer_interval(0 if dtype.kind == "u" else -largest, largest)
    return constraints.boolean if dtype.kind == "b" else constraints.real


def from_log_density(
    log_density: Callable[..., Any], start: PyTree, *args: Any, support: PyTree = None
) -> Target:
    """The distribution proportional to exp(log_density(position, *args)).

    Args:
        log_density: Returns a scalar, on the position's own scale. NaN counts as zero density.
        start: A scalar, array or pytree. It gives the position's structure and a first guess.
            Integer leaves are sampled as integers, so write `0.0` for a real one.
        *args: Data, treated as in `from_numpyro`.
        support: A NumPyro constraint for every leaf, or a pytree of them that matches `start`.

    Raises:
        ValueError: If the density is not a scalar, or `support` does not match `start`.

    Examples:
        >>> def log_density(x, a):
        ...     return a * jnp.log(x) - x
        >>> gamma = jaxmc.from_log_density(log_density, 1.0, 2.0, support=constraints.positive)
        >>> float(gamma.log_density(1.0)), float(gamma.log_density(-1.0))
        (-1.0, -inf)
    """
    if not callable(log_density):
        raise TypeError(
            f"log_density must be a function of the position, not {type(log_density).__name__}."
        )
    structure: Any
    paths, structure = jax.tree.flatten_with_path(start, is_leaf=is_numbers)
    names = tuple(jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in paths)
    names = tuple(name if name[:1].isalpha() else "x" + name for name in names)
    leaves = [leaf if is_traced(leaf) else np.asarray(leaf) for _, leaf in paths]
    if (
        not leaves
        or any(leaf.dtype.kind not in "biuf" for leaf in leaves)
        or len(set(names)) < len(names)
    ):
        raise TypeError(
            "start must be a number, an array, or a pytree of them with distinct names, not "
            f"{start!r}."
        )
    try:
        shared = support is None or isinstance(support, constraints.Constraint)
        given = [support] * len(leaves) if shared else structure.flatten_up_to(support)
    except ValueError:
        raise ValueError(
            f"support must be one NumPyro constraint, or a pytree of them like {structure}."
        ) from None
    supports = []
    guess = {}
    for name, leaf, constraint, (_, written) in zip(names, leaves, given, paths, strict=True):
        if constraint is None and leaf.dtype.kind == "i" and isinstance(written, int | list):
            advice = "Write 0.0 for a real number, or confirm it with an integer support."
            warnings.warn(
                f"start is an integer at {name!r}, so only integers will be sampled. {advice}",
                stacklevel=2,
            )
        constraint = _default_support(leaf.dtype) if constraint is None else constraint
        if not isinstance(constraint, constraints.Constraint) or constraint.event_dim > leaf.ndim:
            raise ValueError(
                f"support must be a NumPyro constraint that fits {name!r}, of shape {leaf.shape}."
            )
        agrees = constraint.is_discrete == (leaf.dtype.kind != "f")
        dtype = leaf.dtype if agrees else int if constraint.is_discrete else float
        guess[name] = leaf.astype(jax.dtypes.canonicalize_dtype(dtype))
        supports.append(constraint)
    specs = tuple((leaf.shape, leaf.dtype) for leaf in guess.values())
    adapter = DensityModel(log_density, structure, names, specs)
    target = target_for(Source(adapter, (tuple(supports), *args), {}))
    observations.check(target)
    return target._replace(guess=jax.device_put(guess), structure=(structure, names))
