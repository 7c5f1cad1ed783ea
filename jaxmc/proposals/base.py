"""What every proposal can do, and the one way in which samplers draw from one."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxmc.model.density import Density
from jaxmc.model.target import Target
from jaxmc.runtime import arguments, streams
from jaxmc.runtime.arrays import namespace
from jaxmc.runtime.batching import CHUNK, map_rows
from jaxmc.runtime.control import stage
from jaxmc.runtime.devices import on_cpu
from jaxmc.runtime.pytrees import Array, PyTree, Record, is_traced, on_host, static, take
from jaxmc.runtime.streams import Stream


class Proposal(Record):
    """A normalised distribution over a target's latent sites. It is a pytree, and can be kept and
    used again.

    Examples:
        >>> proposal = jaxmc.proposals.fit(key, target)
        >>> proposal.sample(key, target, 100)["mu"].shape
        (100,)
        >>> bool(jnp.isfinite(proposal.log_density(target, {"mu": 0.0})))
        True
    """

    def sample(self, key: jax.Array, target: Target, num_samples: int) -> Any:
        """Draws from the proposal itself, on the model's own scale.

        They are not draws from the target.
        """
        size = arguments.count("num_samples", num_samples)
        points, _ = draw(streams.from_key(key), target, self._bind(target), size)
        return target.position(jax.device_put(target.map(Target.latents_at, points)))

    def log_density(self, target: Target, position: PyTree) -> Array:
        """The proposal's log density at one position, on the model's own scale."""
        point = target.point_of(target.latents(position))
        return _log_density(self._bind(target), target, point)

    @property
    def _draws_in_blocks(self) -> bool:
        """Whether `_draw` divides its own work, and may be called outside a stage."""
        return False

    def _for_weights(self) -> "Proposal":
        """For samplers that need only weights. Its `_draw` may follow no density, as long as the
        weights that it gives are right on average.
        """
        return self

    def _light(self) -> "Proposal":
        """What a result keeps of it. `_bind` makes the rest again."""
        return self

    def _bind(self, target: Target) -> "Proposal":
        """Check that it suits `target`, and get ready to work with its points."""
        raise NotImplementedError

    def _draw(self, stream: Stream, size: int) -> tuple[Array, Array]:
        """Points and their log densities. A draw outside the target's support is NaN."""
        raise NotImplementedError

    def _log_prob(self, point: Array) -> Array:
        raise NotImplementedError


@stage()
def _log_density(proposal: Proposal, target: Target, point: Array) -> Array:
    density = proposal._log_prob(point) - target.at(point).log_jacobian
    return jnp.where(jnp.all(jnp.isfinite(point)), density, -jnp.inf)


PIECE = 4  # chunks in one call from Python
PART_NUMBERS = 2**27  # in a part's largest array, which take about a second
PART_COORDINATES = 2**24  # of its points, which are then a small share of a large fit's memory
LEAST_PART = 256  # draws


class _Chunk(Record):
    """A draw size, as the static part of a pytree."""

    size: int = static()


def _draw_chunk(
    proposal: Proposal, stream: Stream, chunk: _Chunk, index: Array
) -> tuple[Array, Array]:
    return proposal._draw(streams.fork(stream, index), chunk.size)


def draw(stream: Stream, target: Density, proposal: Proposal, size: int) -> tuple[Array, Array]:
    """Each chunk has its own stream, so the draws do not depend on blocks, threads or devices."""
    if proposal._draws_in_blocks:
        return proposal._draw(stream, size)
    chunk = CHUNK if size > CHUNK // 8 else CHUNK // 8
    plan = dataclasses.replace(target.plan, block=1 if on_cpu() else 64)
    indices = np.arange(-(-size // chunk), dtype=np.int32)
    drawn = map_rows(
        Partial(_draw_chunk, proposal, stream, _Chunk(chunk)), indices, plan, piece=PIECE
    )
    return take(jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), drawn), slice(size))


def log_probs(target: Density, proposal: Proposal, points: Array) -> Array:
    return map_rows(Partial(type(proposal)._log_prob, proposal), points, target.plan)


class Batch(Record):
    """Proposed points, with the target's and the proposal's log densities."""

    points: Array
    log_target: Array
    log_proposal: Array

    @property
    def log_weights(self) -> Array:
        """NaN only where the target's density is."""
        return log_ratio(self.log_target, self.log_proposal)


def log_ratio(log_target: Array, log_proposal: Array) -> Array:
    xp = namespace(log_target, log_proposal)
    # A proposal that gives its own draw no density has merely rounded it onto the edge of its
    # support.
    return xp.where(
        (log_target == -np.inf) | ~xp.isfinite(log_proposal), -np.inf, log_target - log_proposal
    )


def propose(stream: Stream, target: Density, proposal: Proposal, size: int) -> Batch:
    points, log_proposal = draw(stream, target, proposal, size)
    return Batch(points, target.densities(points), log_proposal)


def part_size(stream: Stream, target: Density, proposal: Proposal, size: int) -> int:
    """A long direct call on a CPU is cut into parts of this many proposals."""
    most = min(PART_NUMBERS // target.program.footprint, PART_COORDINATES // target.layout.size)
    part = max(most, LEAST_PART)
    part += 0 if proposal._draws_in_blocks else -part % CHUNK
    is_direct = target.plan.mesh is None and on_cpu() and not is_traced(stream, target, proposal)
    return part if is_direct and size > 2 * part else size


def propose_in_parts(
    stream: Stream, target: Density, proposal: Proposal, size: int
) -> Iterator[Batch]:
    part = part_size(stream, target, proposal, size)
    if part == size:
        yield propose(stream, target, proposal, size)
        return
    for start in range(0, size, part):
        own = streams.fork(stream, "part", start)
        yield on_host(propose(own, target, proposal, min(part, size - start)))
