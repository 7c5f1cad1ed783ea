"""The two constructors of a target."""

import dataclasses
import warnings
from collections import deque
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints

from jaxmc.runtime.control import is_traced
from jaxmc.runtime.pytrees import float_type
from jaxmc.targets.data import Form, flatten, is_numbers, signature, split
from jaxmc.targets.fingerprints import fingerprint
from jaxmc.targets.program import Program
from jaxmc.targets.target import Target

CACHED_PROGRAMS = 64
NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class _Entry(NamedTuple):
    kind: Hashable  # the precision, and the signature with every array traced
    forms: tuple[Form, ...]
    constants: Hashable  # the signature in those forms
    program: Program


_cache: deque[_Entry] = deque(maxlen=CACHED_PROGRAMS)


def _search_forms(attempt: Callable[[tuple[Form, ...], bool], Program], size: int) -> tuple[tuple[Form, ...], Program]:
    """Trace as many arguments as the model allows."""
    errors = []
    for level in Form:
        forms, eager = (level,) * size, level >= Form.CONSTANT
        try:
            program = attempt(forms, eager)
            break
        except Exception as error:
            errors.append(error)
    else:
        cause = next((error for error in errors if not isinstance(error, NEEDS_VALUES)), None)
        if cause is not None:
            raise cause
        raise TypeError(
            "The model needs the value of a latent site, or of data that jit or vmap has traced, while it is being "
            "compiled. Use jnp.where or jax.lax.cond in place of `if`, jax.pure_callback for NumPy or SciPy code, "
            "and close over data that set a shape or an obs_mask."
        ) from errors[-1]
    for index in range(size):
        for lower in map(Form, range(level)):
            trial = (*forms[:index], lower, *forms[index + 1 :])
            try:
                forms, program = trial, attempt(trial, eager)
                break
            except Exception:  # the model needs this argument in a less general form
                continue
    return forms, program


def _build(model: Callable[..., Any], args: Any, kwargs: Any) -> Target:
    leaves, structure = flatten((args, kwargs))
    template, data = split(leaves, structure, (Form.TRACED,) * len(leaves))
    kind, reads = (float_type(), signature(template, data)), fingerprint(model)
    for entry in reversed(tuple(_cache)):
        if entry.kind == kind and entry.program.reads == reads:
            exact = split(leaves, structure, entry.forms) if any(entry.forms) else None
            if exact is None or signature(*exact) == entry.constants:
                program, data = entry.program, data if exact is None else exact[1]
                break
    else:

        def attempt(forms: tuple[Form, ...], eager: bool) -> Program:
            template, data = split(leaves, structure, forms)
            return Program(model, template, eager, data)

        forms, program = _search_forms(attempt, len(leaves))
        template, data = split(leaves, structure, forms)
        _cache.append(_Entry(kind, forms, signature(template, data), program))
    return Target(data, None, program, program.plan)


def _check_observations(target: Target) -> None:
    if not target.program.anatomy.observed or is_traced(target):
        return
    found = target.program.observations(np.zeros(target.layout.size, float_type()), target.data)
    for name, (_, missing, impossible, _) in () if is_traced(found) else found.items():
        if np.asarray(missing).any():
            raise ValueError(
                f"The observations at site {name!r} contain NaN (first at index {_first(missing)}). Drop those rows, "
                "or mark them with obs_mask= or numpyro.handlers.mask."
            )
        if np.asarray(impossible).any():
            raise ValueError(
                f"An observation at site {name!r} is outside the support of its distribution (first at index "
                f"{_first(impossible)}). Correct the data, or choose a distribution that allows it."
            )


def _first(flags: Any) -> list[int]:
    return np.argwhere(np.asarray(flags))[0].tolist()


def from_numpyro(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Target:
    """The posterior of a NumPyro model: the product of the densities of all its sample sites.

    Arrays, lists of numbers, floats and pandas objects become the target's leaves. Python ints, strings and
    `None` stay static, and so does an array whose values the model needs while it is traced.

    Args:
        model: A function with `numpyro.sample` statements.
        *args: Passed to `model`.
        **kwargs: Passed to `model`.

    Raises:
        ValueError: Naming the site, for a NaN or impossible observation, a subsampled plate, a random density, a
            support with no real coordinates, or a model with no latent site.
        TypeError: If the model branches in Python on a latent value.

    Examples:
        >>> def coin(flips, heads):
        ...     bias = numpyro.sample("bias", dist.Beta(1, 1))
        ...     numpyro.sample("heads", dist.Binomial(flips, bias), obs=heads)
        >>> jaxmc.from_numpyro(coin, 20, heads=14)
        Target(bias: float32[])
    """
    if not callable(model):
        raise TypeError(f"model must be a function with numpyro.sample statements, not {type(model).__name__}.")
    target = _build(model, args, kwargs)
    _check_observations(target)
    return target


@dataclasses.dataclass(frozen=True)
class _Adapter:
    """A log density as a NumPyro model, with a flat prior for each leaf and one factor."""

    log_density: Callable[..., Any]
    structure: Any
    names: tuple[str, ...]
    specs: tuple[tuple[tuple[int, ...], Any], ...]

    def __call__(self, supports: tuple[Any, ...], *args: Any) -> None:
        leaves = []
        for name, (shape, dtype), support in zip(self.names, self.specs, supports, strict=True):
            flat = dist.ImproperUniform(support, (), shape, validate_args=False)
            leaves.append(jnp.asarray(numpyro.sample(name, flat, infer={"jaxmc_dtype": dtype})).astype(dtype))
        value = self.log_density(self.structure.unflatten(leaves), *args)
        if not isinstance(value, jax.Array | np.ndarray | np.number | int | float) or jnp.ndim(value):
            got = f"shape {jnp.shape(value)}" if hasattr(value, "shape") else type(value).__name__
            raise ValueError(f"log_density must return a scalar, but it returned {got}. Sum its terms.")
        numpyro.factor("log density", jnp.asarray(value).astype(float_type()))


def _default_support(dtype: Any) -> Any:
    if dtype.kind in "iu":
        largest = min(np.iinfo(dtype).max, 2**30)
        return constraints.integer_interval(0 if dtype.kind == "u" else -largest, largest)
    return constraints.boolean if dtype.kind == "b" else constraints.real


def from_log_density(log_density: Callable[..., Any], start: Any, *args: Any, support: Any = None) -> Target:
    """The distribution proportional to exp(log_density(position, *args)).

    Args:
        log_density: Returns a scalar, on the position's own scale. NaN counts as zero density.
        start: A scalar, array or pytree. It gives the position's structure and a first guess. Integer leaves are
            sampled as integers, so write `0.0` for a real one.
        *args: Data, treated as in `from_numpyro`.
        support: A NumPyro constraint for every leaf, or a pytree of them that matches `start`.

    Raises:
        ValueError: If the density is not a scalar, or `support` does not match `start`.

    Examples:
        >>> gamma = jaxmc.from_log_density(lambda x, a: a * jnp.log(x) - x, 1.0, 2.0, support=constraints.positive)
        >>> float(gamma.log_density(1.0)), float(gamma.log_density(-1.0))
        (-1.0, -inf)
    """
    if not callable(log_density):
        raise TypeError(f"log_density must be a function of the position, not {type(log_density).__name__}.")
    structure: Any
    paths, structure = jax.tree.flatten_with_path(start, is_leaf=is_numbers)
    names = tuple(jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in paths)
    names = tuple(name if name[:1].isalpha() else "x" + name for name in names)
    leaves = [leaf if is_traced(leaf) else np.asarray(leaf) for _, leaf in paths]
    if not leaves or any(leaf.dtype.kind not in "biuf" for leaf in leaves) or len(set(names)) < len(names):
        raise TypeError(f"start must be a number, an array, or a pytree of them with distinct names, not {start!r}.")
    try:
        shared = support is None or isinstance(support, constraints.Constraint)
        given = [support] * len(leaves) if shared else structure.flatten_up_to(support)
    except ValueError:
        raise ValueError(f"support must be one NumPyro constraint, or a pytree of them like {structure}.") from None
    supports, guess = [], {}
    for name, leaf, constraint, (_, written) in zip(names, leaves, given, paths, strict=True):
        if constraint is None and leaf.dtype.kind == "i" and isinstance(written, int | list):
            advice = "Write 0.0 for a real number, or confirm it with an integer support."
            warnings.warn(f"start is an integer at {name!r}, so only integers will be sampled. {advice}", stacklevel=2)
        constraint = _default_support(leaf.dtype) if constraint is None else constraint
        if not isinstance(constraint, constraints.Constraint) or constraint.event_dim > leaf.ndim:
            raise ValueError(f"support must be a NumPyro constraint that fits {name!r}, of shape {leaf.shape}.")
        agrees = constraint.is_discrete == (leaf.dtype.kind != "f")
        dtype = leaf.dtype if agrees else int if constraint.is_discrete else float
        guess[name] = leaf.astype(jax.dtypes.canonicalize_dtype(dtype))
        supports.append(constraint)
    specs = tuple((leaf.shape, leaf.dtype) for leaf in guess.values())
    target = _build(_Adapter(log_density, structure, names, specs), (tuple(supports), *args), {})
    return target._replace(guess=jax.device_put(guess), structure=(structure, names))
