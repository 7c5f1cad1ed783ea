"""Taking NumPyro's objects apart into arrays and a hashable skeleton, and putting them together.

NumPyro's own flattening drops the attributes that a user's class does not declare.
"""

import operator
import weakref
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform

from jaxmc.model.graph.closures import Closure
from jaxmc.model.graph.keys import Same
from jaxmc.model.numpyro import supports
from jaxmc.runtime import private, streams
from jaxmc.runtime.pytrees import Array

# NumPyro tells these apart by identity.
SHARED = {
    id(each) for each in vars(constraints).values() if isinstance(each, constraints.Constraint)
}
OBJECTS = (dist.Distribution, Transform, constraints.Constraint)
PLAIN = (type(None), bool, int, str, bytes, np.dtype, type, range)


class Recorded(dist.Distribution):
    """Stands for a distribution with the user's code in it, traced along with the model."""

    def __init__(self, original: dist.Distribution) -> None:
        super().__init__(original.batch_shape, original.event_shape, validate_args=False)
        self._support = supports.of(original)
        self.checks_itself = supports.checks_itself(original)
        self.arg_constraints = {
            name: constraint
            for name, constraint in original.arg_constraints.items()
            if isinstance(vars(original).get(name), jax.Array | np.ndarray | float)
        }
        for name in self.arg_constraints:
            self.__dict__[name] = vars(original)[name]
        try:
            self._sampler: Closure | None = Closure.of(
                lambda stream: original.sample(streams.standard_key(stream)), streams.SHAPE
            )
        except Exception:  # NUTS needs no sampler, so a missing or broken one is no obstacle
            self._sampler = None

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> Array:
        if self._sampler is None:
            raise NotImplementedError("The distribution has no sample method that can be traced.")
        each = streams.forks(streams.from_key(key), int(np.prod(sample_shape)))
        draws = jax.vmap(self._sampler)(each)
        return jnp.reshape(draws, (*sample_shape, *draws.shape[1:]))


def _is_numpyro_s(value: Any) -> bool:
    """Whether NumPyro's own code does all that it does.

    A distribution inside answers for itself.
    """
    if isinstance(value, dict):
        return _is_numpyro_s(list(value.values()))
    if isinstance(value, tuple | list):
        return all(isinstance(item, dist.Distribution) or _is_numpyro_s(item) for item in value)
    if isinstance(value, OBJECTS):
        own = type(value).__module__.startswith("numpyro.distributions")
        return own and _is_numpyro_s(list(vars(value).values()))
    return isinstance(value, (*PLAIN, float, np.ndarray, np.generic, jax.Array, weakref.ref))


def _is_state(name: str, value: Any) -> bool:
    """A transform caches its inverse on first use, which must not make it another transform."""
    cached = name == private.INVERSE and (value is None or isinstance(value, weakref.ref))
    return not cached and name != private.VALIDATION


def _with_plain_sizes(value: Any, is_size: bool = False) -> Any:
    """A size may come as a NumPy or JAX scalar. It is no datum, but part of the structure."""
    if type(value) is tuple:
        return tuple(_with_plain_sizes(item, True) for item in value)
    is_array = isinstance(value, np.ndarray | np.generic | jax.Array)
    if is_size and is_array and not value.shape and jnp.issubdtype(value.dtype, jnp.integer):
        return operator.index(value)
    if is_size and isinstance(value, dict):
        return {name: _with_plain_sizes(item, True) for name, item in value.items()}
    return value


def _attributes(value: Any) -> dict[str, Any]:
    static = value.gather_pytree_aux_fields() if isinstance(value, dist.Distribution) else ()
    state = ((k, v) for k, v in vars(value).items() if _is_state(k, v))
    return {name: _with_plain_sizes(each, name in static) for name, each in state}


def leaves_of(tree: Any) -> list[Any]:
    """Without the user's own constraints, which need not be pytrees."""

    def is_foreign(node: Any) -> bool:
        is_known = type(node).__module__.startswith(("numpyro.", "jaxmc."))
        return isinstance(node, constraints.Constraint) and not is_known

    return [leaf for leaf in jax.tree.leaves(tree, is_foreign) if not is_foreign(leaf)]


def take_apart(value: Any, leaves: list[Any]) -> Any:
    """The skeleton. The arrays and floats are appended to `leaves`."""

    def parts(items: Any) -> tuple[Hashable, ...]:
        return tuple(take_apart(item, leaves) for item in items)

    if isinstance(value, float | np.ndarray | np.generic | jax.Array):
        leaves.append(value)
        return ("leaf",)
    if isinstance(value, PLAIN):
        return "plain", type(value), value
    if isinstance(value, dist.Distribution) and not _is_numpyro_s(value):
        value = Recorded(value)
    if isinstance(value, OBJECTS) and id(value) not in SHARED:
        attributes = _attributes(value)
        return "object", type(value), tuple(attributes), parts(attributes.values())
    if isinstance(value, dict):
        return "dict", tuple(value), parts(value.values())
    children, structure = jax.tree.flatten(value, is_leaf=lambda node: node is not value)
    if id(value) in SHARED or (len(children) == 1 and children[0] is value):
        return "same", Same(value)
    return "tree", structure, parts(children)


def put_together(skeleton: Any, leaves: Iterator[Any]) -> Any:
    def parts(skeletons: Any) -> list[Any]:
        return [put_together(each, leaves) for each in skeletons]

    match skeleton:
        case ("leaf",):
            return jnp.asarray(next(leaves))
        case ("plain", _, value):
            return value
        case ("same", held):
            return held.value
        case ("dict", names, children):
            return dict(zip(names, parts(children), strict=True))
        case ("tree", structure, children):
            return structure.unflatten(parts(children))
    _, kind, names, children = skeleton
    value = object.__new__(kind)
    vars(value).update(zip(names, parts(children), strict=True))
    if isinstance(value, dist.Distribution):
        private.replace(value, private.VALIDATION, False)
    return value
