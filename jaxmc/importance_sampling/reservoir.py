"""The draws that `sir` keeps, and how a round of proposals joins them."""

import jax
import numpy as np

from jaxmc.diagnostics import estimates
from jaxmc.diagnostics.geometry import NUM_EXAMINED, spread_over, strided
from jaxmc.model.numpyro.sites import Values
from jaxmc.model.program import Program
from jaxmc.model.target import Target
from jaxmc.proposals.base import Batch, log_ratio
from jaxmc.runtime import arrays, streams
from jaxmc.runtime.arrays import bookkeeping, namespace, take_rows
from jaxmc.runtime.batching import aligned_empty
from jaxmc.runtime.pytrees import Array, PyTree, Record, filled, select, surely, unfinished
from jaxmc.runtime.streams import Stream
from jaxmc.weights.arithmetic import finite_only
from jaxmc.weights.resampling import pick
from jaxmc.weights.running import RunningWeights


class Tally(Record):
    lineage: Array
    running: RunningWeights
    capped: Array

    @property
    def has_draws(self) -> Array:
        return (self.running.num_infinite == 0) & (self.running.top[0] > -np.inf)


class Reservoir(Record):
    values: Values
    examined: Array  # the coordinates of some of them, for the checks
    tally: Tally

    @staticmethod
    @bookkeeping("program", "size", "round_size", bulk=True)
    def empty(program: Program, size: int, round_size: int) -> "Reservoir":
        outputs = program.info.outputs
        values = jax.tree.map(lambda each: filled((size, *each.shape), dtype=each.dtype), outputs)
        tally = Tally(
            filled((size,), dtype=np.int32), RunningWeights.empty(round_size), unfinished()
        )
        return Reservoir(values, filled((NUM_EXAMINED, program.layout.size)), tally)


@bookkeeping("scheme", bulk=True)
def _resampled(
    stream: Stream, old: Tally, densities: list[tuple[Array, Array]], scheme: str
) -> tuple[Tally, Array, Array]:
    """With a proposal for each place, and whether it takes that place.

    It does so with the round's share of all the weight so far.
    """
    xp = namespace(stream, old, densities)
    log_weights = xp.concatenate([log_ratio(*part) for part in densities])
    size = len(old.lineage)
    before, after = old.running, old.running.add(log_weights)
    own = streams.fork(stream, "resampling")
    chosen, capped = pick(own, finite_only(log_weights), size, scheme)
    kept_share = xp.exp(before.top[0] - after.top[0]) * before.mean * before.size
    kept_share /= after.mean * after.size
    uniforms = arrays.uniform(streams.fork(stream, "replacement"), (size,))
    replaced = uniforms >= kept_share
    lineage = xp.where(replaced, size + chosen, old.lineage)
    new = Tally(estimates.compact(lineage, size + len(log_weights)), after, old.capped | capped)
    return new, chosen, replaced | ~new.has_draws


@bookkeeping(bulk=True)
def _rows(points: Array, chosen: Array, tally: Tally) -> tuple[Array, Array]:
    """The chosen points, or NaN if there are no draws; and those of them that are examined."""
    xp = namespace(points, chosen, tally)
    points = take_rows(points, chosen)
    missing = xp.broadcast_to(xp.asarray(np.nan, points.dtype), points.shape)
    points = select(tally.has_draws, points, missing)
    return points, strided(points)


@bookkeeping(bulk=True)
def _mixed(replaced: Array, new: PyTree, old: PyTree) -> PyTree:
    if surely(replaced.all()):
        return new
    places = replaced, strided(replaced)
    return tuple(map(select, places, new, old))


class Round:
    """Proposals that have been resampled, and are yet to be turned into draws.

    Those of a large model take as much memory as the draws. So they come in parts, and each part is
    dropped once it has been used. After Ctrl-C, `merged` goes on where it stopped.
    """

    def __init__(
        self, stream: Stream, target: Target, old: Reservoir, parts: list[Batch], scheme: str
    ) -> None:
        self.target, self.old = target, old
        starts = np.cumsum([0, *(len(part.points) for part in parts)]).tolist()
        self.parts = {start: part.points for start, part in zip(starts, parts, strict=False)}
        densities = [(part.log_target, part.log_proposal) for part in parts]
        self.tally, self.chosen, self.replaced = _resampled(stream, old.tally, densities, scheme)
        self.filling: tuple[Values, np.ndarray] | None = None
        if len(parts) > 1 and self.tally.has_draws:
            like = old.values, old.examined
            self.filling = jax.tree.map(lambda each: aligned_empty(each.shape, each.dtype), like)

    def _whole(self) -> tuple[Values, Array]:
        chosen = self.chosen if len(self.parts) == 1 else 0 * self.chosen  # none has any weight
        points, examined = _rows(self.parts[0], chosen, self.tally)
        return self.target.map(Target.draw_at, points), examined

    def _part_by_part(self, values: Values, examined: np.ndarray) -> tuple[Values, Array]:
        for start in list(self.parts):
            points = self.parts[start]
            rows = np.asarray(self.chosen) - start
            is_here = (rows >= 0) & (rows < len(points))
            if is_here.any():
                drawn = self.target.map(Target.draw_at, points[rows[is_here]])
                for whole, leaf in zip(*map(jax.tree.leaves, (values, drawn)), strict=True):
                    whole[is_here] = leaf
            some = spread_over(len(rows))
            examined[is_here[some]] = points[rows[some][is_here[some]]]
            del self.parts[start]
        return values, examined

    def merged(self) -> Reservoir:
        new = self._whole() if self.filling is None else self._part_by_part(*self.filling)
        values, examined = _mixed(self.replaced, new, (self.old.values, self.old.examined))
        return Reservoir(values, examined, self.tally)
