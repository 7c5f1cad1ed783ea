"""`sample_many`: `sample` under `vmap` in blocks, and directly for whatever that leaves."""

import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxmc.automatic.data_sets import DataSets
from jaxmc.automatic.sample import sample
from jaxmc.diagnostics.verdicts import Problem
from jaxmc.model import observations
from jaxmc.model.building import from_numpyro
from jaxmc.model.density import or_missing
from jaxmc.results import members
from jaxmc.results.draws import Draws
from jaxmc.results.fits import Fits, Member
from jaxmc.runtime import arguments, interruption, streams
from jaxmc.runtime import progress as bars
from jaxmc.runtime.batching import on_cores
from jaxmc.runtime.devices import num_cores, on_cpu
from jaxmc.runtime.errors import NEEDS_VALUES, ReliabilityWarning, SamplingError, warn
from jaxmc.runtime.pytrees import take
from jaxmc.runtime.sharding import flat_mesh, sharded

CPU_MEMBERS = 16  # in a block, all of which wait for the slowest
GPU_MEMBERS = 256


def _in_blocks(
    fit: Callable[..., Draws], keys: Any, data: DataSets, size: int | None, mesh: Mesh | None
) -> Iterator[Draws | None]:
    """Each member's traced result, or None if the model needs the values of its data."""
    workers = num_cores() if on_cpu() and mesh is None else 1
    devices = 1 if mesh is None else mesh.size
    usual = (CPU_MEMBERS if on_cpu() else GPU_MEMBERS) * devices
    size = min(size or usual, -(-data.size // workers))
    size += -size % devices

    def inputs(start: int) -> Any:
        return take((keys, data.mapped), np.arange(start, start + size).clip(max=data.size - 1))

    def block(rows: Any) -> Draws:
        return sharded(lambda _, rows: jax.vmap(fit)(*rows), (), rows, mesh)

    try:
        compiled = jax.jit(block).lower(inputs(0)).compile()
    except TypeError as error:
        if not isinstance(error.__cause__, NEEDS_VALUES):
            raise
        yield from itertools.repeat(None, data.size)
        return
    for first in range(0, data.size, workers * size):  # so that finished blocks do not pile up
        starts = range(first, min(first + workers * size, data.size), size)
        blocks = on_cores(lambda start: jax.device_get(compiled(inputs(start))), starts)
        for start, results in zip(starts, blocks, strict=True):
            yield from (take(results, n) for n in range(min(size, data.size - start)))


def _is_accepted(result: Draws) -> bool:
    """Traced data have not been checked yet, as those of a direct call are."""
    try:
        with interruption.unwrapped():
            observations.check(result.target)
    except ValueError:
        return False
    return bool(result.reliable)


def _without_draws(like: Draws, error: Exception) -> Draws:
    figures = like.samples, like.ess, like.log_evidence
    samples, ess, evidence = or_missing(np.asarray(False), figures)
    blank = like._replace(samples=samples, ess=ess, log_evidence=evidence, _inherited=(str(error),))
    return blank._with_problems({Problem.NO_DENSITY: True})


class _Collection:
    """The members so far."""

    def __init__(self, keep: Callable[[Draws], Any] | None) -> None:
        self.keep = keep
        self.members: list[Member | Exception] = []
        self.like: Draws | None = None  # whose shapes a member that fails takes

    def add(self, result: Draws) -> None:
        self.like = result
        kept = result if self.keep is None else jax.tree.map(_own, self.keep(result))
        self.members.append(Member.of(result, kept))

    def fits(self) -> Fits:
        def whole(each: Member | Exception) -> Member:
            if isinstance(each, Member):
                return each
            if self.like is None:
                raise each
            blank = _without_draws(self.like, each)
            return Member.of(blank, blank if self.keep is None else None)

        return Fits([*map(whole, self.members)], self.keep is None)


def _own(leaf: Any) -> Any:
    """A view would keep its whole block in memory."""
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


def sample_many(
    key: jax.Array,
    model: Callable[..., Any],
    /,
    *args: Any,
    in_axes: int | Sequence[int | None] = 0,
    num_samples: int = 4_000,
    keep: Callable[[Draws], Any] | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Fits:
    """`sample` for each of many data sets, with one compilation.

    Blocks of data sets are fitted under `vmap`, on all cores. A member that is not reliable there
    is fitted again by a direct call, which can go on to other methods. A data set that cannot be
    fitted gets NaN draws, and costs the others nothing. One warning names the members that are not
    reliable in the end.

    After Ctrl-C, the `result` of the `KeyboardInterrupt` holds the members so far.

    Args:
        key: A PRNG key.
        model: A NumPyro model. Give it keyword arguments with `functools.partial`.
        *args: Passed to `model`, one data set at a time.
        in_axes: The axis of the data sets in every argument, or one for each argument, with None
            for those that all share. Share the indices of groups if you can: mapped ones need
            chains. A model that needs a mapped argument's values, as for NumPy or a shape, is
            fitted directly throughout.
        num_samples: Draws for each data set.
        keep: A function of one member's result, whose value is kept in place of it. Memory then
            does not grow with the draws.
        batch_size: Data sets in a block. By default 16 for each CPU, and 256 for each GPU.
        mesh: Devices to share each block.
        progress: Whether to show a progress bar. By default, in a terminal or notebook.

    Raises:
        ValueError: If the arguments do not match `in_axes`, or no data set can be fitted.

    Examples:
        >>> def chance(result):
        ...     return (result.samples["mu"] > 1).mean()
        >>> fits = jaxmc.sample_many(key, model, jnp.stack([y, y + 4]), keep=chance)
        >>> fits.kept.round(1).tolist(), fits.reliable.tolist()
        ([0.5, 1.0], [True, True])
    """
    streams.from_key(key)
    data = DataSets.of(args, in_axes)
    num_samples = arguments.count("num_samples", num_samples)
    size = None if batch_size is None else arguments.count("batch_size", batch_size)
    if keep is not None and not callable(keep):
        raise TypeError(f"keep must be a function of one result, not {type(keep).__name__}.")
    keys = jax.random.split(key, data.size)

    def fit(key: jax.Array, own: Any) -> Draws:
        return sample(key, from_numpyro(model, *data.joined(own)), num_samples, progress=False)

    found = _Collection(keep)
    with (
        bars.shown(progress),
        bars.task("fitting", data.size) as advance,
        interruption.salvaged(lambda fits: fits),
    ):
        for index, result in enumerate(_in_blocks(fit, keys, data, size, flat_mesh(mesh))):
            try:
                if result is None or data.loses_digits(index) or not _is_accepted(result):
                    with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
                        result = fit(keys[index], take(data.mapped, index))
            except (ValueError, SamplingError) as error:
                found.members.append(error.with_traceback(None))
            else:
                found.add(result)
                interruption.keep(found.fits)
            advance(1)
    fits = found.fits()
    if doubtful := np.flatnonzero(~fits.reliable).tolist():
        warn(
            f"sample_many: members {members.some_of(doubtful)} are not reliable. {fits.problems[0]}"
        )
    return fits
