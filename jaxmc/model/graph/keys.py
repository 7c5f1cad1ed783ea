"""Keys for the Python values that a traced program still holds, such as a callback."""

import dataclasses
import functools
import hashlib
import types
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from jaxmc.runtime import private
from jaxmc.runtime.pytrees import Array

DEPTH = 6  # of closures within closures, beyond which an object equals only itself


class Same:
    """Equal for one object alone, which it keeps alive so that its id is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and other.value is self.value


def digest(array: Array | np.generic) -> Hashable:
    if isinstance(array, private.Tracer) or not isinstance(array.dtype, np.dtype):
        return Same(array)
    content = np.asarray(array).tobytes()
    return array.shape, array.dtype.str, hashlib.blake2b(content, digest_size=16).digest()


def _enclosed(function: types.FunctionType) -> list[Any]:
    contents = []
    for cell in function.__closure__ or ():
        try:
            contents.append(cell.cell_contents)
        except ValueError:  # not assigned yet
            contents.append(None)
    return contents


def _is_record(value: Any) -> bool:
    return dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax.")


def static_key(value: Any, depth: int = DEPTH) -> Any:
    """Equal only for values that act alike. A lambda that is made anew for each trace is one."""

    def each(*values: Any) -> Hashable:
        return tuple(static_key(item, depth - 1) for item in values)

    if value is None or isinstance(value, str | np.dtype):
        return value
    if isinstance(value, bool | int | float | complex):
        return type(value), repr(value)
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return digest(value)
    if depth < 0:
        return Same(value)
    if isinstance(value, tuple):
        return each(*value)
    if isinstance(value, types.FunctionType):
        defaults = value.__defaults__, tuple((value.__kwdefaults__ or {}).items())
        return Same(value.__code__), Same(value.__globals__), each(defaults, *_enclosed(value))
    if isinstance(value, functools.partial):
        return type(value), each(value.func, value.args, *value.keywords.items())
    if _is_record(value):
        return type(value), each(*(getattr(value, f.name) for f in dataclasses.fields(value)))
    try:
        hash(value)
    except TypeError:
        return Same(value)
    return type(value), value


def detached(value: Any, depth: int = DEPTH) -> Any:
    """A callback with its own copy of the arrays and numbers that it closes over."""

    def copy(item: Any) -> Any:
        return detached(item, depth - 1)

    if isinstance(value, np.ndarray):
        return value.copy()
    if depth < 0:
        return value
    if type(value) is tuple:
        return tuple(map(copy, value))
    if type(value) is functools.partial:
        keywords = {name: copy(item) for name, item in value.keywords.items()}
        return functools.partial(copy(value.func), *copy(value.args), **keywords)
    if isinstance(value, types.FunctionType):
        cells = tuple(types.CellType(copy(item)) for item in _enclosed(value))
        twin = types.FunctionType(
            value.__code__, value.__globals__, value.__name__, copy(value.__defaults__), cells
        )
        twin.__kwdefaults__ = value.__kwdefaults__
        return functools.update_wrapper(twin, value)
    if _is_record(value) and callable(value):  # JAX's wrapper of the user's function
        fields = {f.name: copy(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return type(value)(**fields)
    return value
