"""A model's arguments: the user's own objects if the model runs with them, and arrays if not."""

import copy
import inspect
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.typing import DTypeLike

from jaxmc.runtime.errors import Refusal
from jaxmc.runtime.pytrees import Array, is_traced


class Indexable(np.ndarray):
    """A NumPy array, in its own precision, that a latent can index and that is never changed."""

    def __getitem__(self, index: Any) -> Any:
        if is_traced(index):
            return jnp.asarray(np.asarray(self))[index]
        return super().__getitem__(index)

    def __array_wrap__(self, array: Array, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if array.ndim == 0 else array.view(type(self))

    @property
    def at(self) -> Any:
        return jnp.asarray(np.asarray(self)).at

    def __iadd__(self, other: Any) -> Any:  # type: ignore[misc]
        return self + other

    def __isub__(self, other: Any) -> Any:  # type: ignore[misc]
        return self - other

    def __imul__(self, other: Any) -> Any:  # type: ignore[misc]
        return self * other

    def __itruediv__(self, other: Any) -> Any:  # type: ignore[misc]
        return self / other


def _as_pandas_would(name: str) -> Any:
    def reduce(self: "Table", *args: Any, **options: Any) -> Any:
        options = {"axis": args[0] if args else 0} | options
        if name in ("std", "var"):
            options = {"ddof": 1} | options
        value = getattr(np, f"nan{name}")(np.asarray(self), **options)
        return value.view(Table) if np.ndim(value) else value

    return reduce


class Table(Indexable):
    """A pandas frame or column as an array. Its summaries keep their meaning in pandas."""

    mean, std, var, sum, min, max = map(
        _as_pandas_would, ("mean", "std", "var", "sum", "min", "max")
    )

    def __getitem__(self, index: Any) -> Any:
        return vars(self)[index] if isinstance(index, str) else super().__getitem__(index)


def is_numbers(value: Any) -> bool:
    if not isinstance(value, list) or not value:
        return False
    kinds = set(map(type, value))
    if all(issubclass(kind, int | float | np.number | np.bool_) for kind in kinds):
        return True
    if kinds <= {type(None), int, float}:  # measurements with gaps
        return float in kinds or kinds == {type(None), int}
    return all(map(is_numbers, value)) and len({np.shape(item) for item in value}) == 1


def _is_pandas(value: Any) -> bool:
    return type(value).__module__.partition(".")[0] == "pandas" and hasattr(value, "to_numpy")


def as_numpy(value: Any) -> np.ndarray | None:
    """Numeric data in native byte order, with NaN for what is missing. None for anything else."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        value = np.ma.filled(value.astype(float), np.nan)
    if _is_pandas(value) and value.to_numpy().dtype == object:  # nullable or mixed columns
        dtypes = list(value.dtypes) if hasattr(value, "columns") else [value.dtype]
        if all(dtype.kind in "biuf" for dtype in dtypes):
            value = value.to_numpy(float, na_value=np.nan)
    if not (isinstance(value, float) or is_numbers(value) or hasattr(value, "__array__")):
        return None
    try:
        array = np.asarray(value)
    except TypeError:  # a collection of arrays, such as xarray's Dataset
        return None
    if array.dtype == object and isinstance(value, list):
        array = array.astype(float)
    if array.dtype.kind not in "biuf":
        return None
    native = float if array.dtype == np.longdouble else array.dtype.newbyteorder("=")
    return array.astype(native, copy=False)


def named_arrays(model: Callable[..., Any], args: Any, kwargs: Any) -> dict[str, np.ndarray]:
    """Copies of the numeric arguments, under the model's names. A table gives its columns."""
    try:
        named = dict(inspect.signature(model).bind_partial(*args).arguments)
    except (TypeError, ValueError):  # it has no signature to read
        named = {"args": args}
    found = {}
    for name, value in (named | kwargs).items():
        columns = getattr(value, "columns", value if isinstance(value, dict) else None)
        parts = {name: value}
        if columns is not None:
            parts = {f"{name}.{column}": value[column] for column in columns}
        elif isinstance(value, tuple):
            parts = {f"{name}.{n}": each for n, each in enumerate(value)}
        for label, part in parts.items():
            array = None if is_traced(part) else as_numpy([part] if isinstance(part, int) else part)
            if array is not None:  # netCDF has no 16-bit floats
                own = np.float32 if array.dtype == np.float16 else array.dtype
                found[label] = array.astype(own).reshape(np.shape(part))
    return found


def _overflows(array: np.ndarray) -> bool:
    """Whether JAX, in its present precision, would wrap or lose some of these values."""
    narrow = jax.dtypes.canonicalize_dtype(array.dtype)
    if narrow == array.dtype or not array.size:
        return False
    limits = np.iinfo(narrow) if narrow.kind in "iu" else np.finfo(narrow)
    if limits.min <= array.min().item() and array.max().item() <= limits.max:
        return False
    return bool(np.any(np.isfinite(array) & ((array < limits.min) | (array > limits.max))))


def _out_of_range(what: str, array: np.ndarray) -> Refusal:
    return Refusal(
        f"{what} holds values beyond the range of {jax.dtypes.canonicalize_dtype(array.dtype)}. "
        "Rescale it, or turn on float64 with jax.config.update('jax_enable_x64', True)."
    )


def observation(name: str, value: Any) -> Any:
    """The value of an observed site, as something that a distribution can take."""
    if isinstance(value, jax.Array | int):
        return value
    array = as_numpy(value)
    if array is None:
        raise Refusal(
            f"The observations at site {name!r} are not numbers, but {value!r:.60}. Turn labels "
            "into codes, for example with pandas.factorize."
        )
    if _overflows(array):
        raise _out_of_range(f"Site {name!r}", array)
    return array.view(np.ndarray)


def check_range(arguments: Any, leaves: list[Any]) -> None:
    """Large integers are fine in NumPy arithmetic, but not if they reach JAX as they are."""
    narrowed = [leaf for leaf in leaves if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "iu"]

    def check(value: Any) -> Any:
        array = None if isinstance(value, jax.Array) else as_numpy(value)
        if array is not None and array.dtype.kind in "iu" and _overflows(array):
            wrapped = array.astype(jax.dtypes.canonicalize_dtype(array.dtype)).ravel()
            if any(np.array_equal(leaf.ravel(), wrapped) for leaf in narrowed):
                raise _out_of_range(f"An argument of shape {array.shape}", array)
        return value

    if narrowed:
        _map(check, arguments)


def _map(convert: Callable[[Any], Any], node: Any) -> Any:
    """Like `jax.tree.map`, but dicts keep their order and untouched containers their identity."""
    if is_numbers(node) or isinstance(node, dist.Distribution | dist.constraints.Constraint):
        return convert(node)
    if type(node) is dict:
        items = {name: _map(convert, child) for name, child in node.items()}
        return node if all(map(operator.is_, items.values(), node.values())) else items
    children, structure = jax.tree.flatten(node, is_leaf=lambda child: child is not node)
    if len(children) == 1 and children[0] is node:
        return convert(node)
    new = [_map(convert, child) for child in children]
    return node if all(map(operator.is_, new, children)) else jax.tree.unflatten(structure, new)


def copied(arguments: Any) -> Any:
    """With arrays and tables of its own, which the user's later changes cannot reach."""

    def one(value: Any) -> Any:
        is_mutable = isinstance(value, np.ndarray | list) or _is_pandas(value)
        return copy.deepcopy(value) if is_mutable else value

    return _map(one, arguments)


def _own(value: Any) -> Any:
    if is_numbers(value):
        return _indexable(value)
    if type(value) is not np.ndarray:
        return value
    # JAX remembers its 32-bit copy of an array, even after a change in place. A view is new to it.
    view = value.view()
    view.flags.writeable = False
    return view


def _indexable(value: Any) -> Any:
    plain = isinstance(value, np.ndarray | np.generic | float | list)
    array = as_numpy(value) if plain else None
    return value if array is None else array.copy().view(Indexable)


def _tabulated(value: Any) -> Any:
    if isinstance(value, jax.Array):
        return value
    array = as_numpy(value)
    if not _is_pandas(value):
        return value if array is None else array.copy().view(Indexable)
    names = list(getattr(value, "columns", ()))
    if array is None and not names:
        return value
    table = (np.empty((len(value), 0)) if array is None else array.copy()).view(Table)
    vars(table).update({name: _tabulated(value[name]) for name in names if isinstance(name, str)})
    return table


def wide_type(dtype: DTypeLike) -> np.dtype:
    return np.dtype({"f": np.float64, "i": np.int64}.get(np.dtype(dtype).kind, dtype))


def _as_decimals(narrow: np.ndarray) -> np.ndarray:
    """In float64. A number that stands for a short decimal becomes it, and so still equals 0.3."""
    wide = narrow.astype(float)
    with np.errstate(all="ignore"):
        unit = 10.0 ** (np.finfo(narrow.dtype).precision - 1 - np.floor(np.log10(np.abs(wide))))
        short = np.round(wide * unit) / unit
        return np.where((unit >= 1) & (short.astype(narrow.dtype) == narrow), short, wide)


def widened(arguments: Any) -> Any:
    """With 64 bits in each array. JAX would take the gamma function of an int32 in float32."""

    def widen(leaf: Any) -> Any:
        if isinstance(leaf, jax.ShapeDtypeStruct) and isinstance(leaf.dtype, np.dtype):
            return leaf.update(dtype=wide_type(leaf.dtype))
        plain = isinstance(leaf, jax.Array | np.ndarray) and isinstance(leaf.dtype, np.dtype)
        if not plain:
            return leaf
        if leaf.dtype != np.float32:
            return leaf.astype(wide_type(leaf.dtype))
        decimals = _as_decimals(np.asarray(leaf))
        return jnp.asarray(decimals) if isinstance(leaf, jax.Array) else decimals

    def convert(value: Any) -> Any:
        return jax.tree.map(widen, value) if isinstance(value, dist.Distribution) else widen(value)

    return _map(convert, arguments)


def forms(arguments: Any) -> Iterator[Callable[[], Any]]:
    """Makers of the arguments, in the order to try them.

    NumPyro could run the first or the last.
    """
    for convert in (_own, _indexable, _tabulated, lambda value: value):
        yield lambda convert=convert: _map(convert, arguments)  # type: ignore[misc]
