"""A small normalising flow for skewed or curved targets, trained on weighted draws and so with no
model gradient.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.example_libraries import stax
from numpyro.distributions.flows import InverseAutoregressiveTransform
from numpyro.nn import AutoregressiveNN

from jaxmc.model.density import Density
from jaxmc.model.target import Target
from jaxmc.proposals.base import Batch, Proposal, propose
from jaxmc.proposals.student import StudentMixture, unit_mixture
from jaxmc.runtime import streams
from jaxmc.runtime.cache import memoised
from jaxmc.runtime.control import branch, driver, repeat, stage
from jaxmc.runtime.pytrees import Array, Flag, Integer, Record, filled, select, unfinished
from jaxmc.runtime.streams import Stream
from jaxmc.weights.arithmetic import finite_only, finite_peak, kish, tempering_power
from jaxmc.weights.resampling import choose, spread_out

MAX_SIZE = 32  # drawing takes one pass through the network for each coordinate
MAX_ROUNDS = 12  # of drawing and training; each costs `DRAWS` evaluations
DRAWS = 16_384  # fresh ones a round; fewer would be overfitted
STEPS = 384  # of Adam a round, which with `MINIBATCH` passes over the draws six times
MINIBATCH = 256
DEFENCE = 0.1  # the share of draws that still come from the mixture
GOOD_EFFICIENCY = 0.6  # beyond it, more training costs more than it saves


def suits(target: Density) -> bool:
    return target.layout.size <= MAX_SIZE and not target.layout.has_discrete


@memoised
def _networks(size: int) -> list[Any]:
    """Two autoregressive layers in opposite orders, so that any coordinate can bend any other."""
    orders = [np.arange(size), np.arange(size)[::-1]] if size > 1 else []
    hidden = [max(32, 2 * size)] * 2
    with jax.ensure_compile_time_eval():
        return [
            AutoregressiveNN(size, hidden, permutation=order, nonlinearity=stax.Elu)
            for order in orders
        ]


class Flow(Proposal):
    mixture: StudentMixture  # its main component whitens the points
    skew: Array
    log_tail: Array
    layers: list[Any]
    is_trained: Flag = True  # if not, it is its mixture, at that one's cost

    def _transforms(self) -> list[Any]:
        networks = zip(_networks(len(self.skew)), self.layers, strict=True)
        return [
            InverseAutoregressiveTransform(functools.partial(apply, weights))
            for (_, apply), weights in networks
        ]

    @property
    def _base(self) -> StudentMixture:
        return unit_mixture(self.mixture.geometry)

    def log_warped(self, points: Array) -> Array:
        main = self.mixture.main
        noise = main.whiten(points)
        log_det = -main.log_scale
        for transform in self._transforms():
            noise, log_scales = transform.call_with_intermediates(noise)
            log_det += jnp.sum(log_scales, axis=-1)
        # A sinh–arcsinh layer gives each coordinate a skew and a tail weight, which affine layers
        # cannot.
        angle = jnp.exp(self.log_tail) * jnp.arcsinh(noise) - self.skew
        slopes = self.log_tail + jnp.logaddexp(angle, -angle) - jnp.log(2) - jnp.log1p(noise**2) / 2
        return (
            self._base.log_radial(jnp.sum(jnp.sinh(angle) ** 2, axis=-1))
            + log_det
            + jnp.sum(slopes, axis=-1)
        )

    def _bind(self, target: Target) -> "Flow":
        return self._replace(mixture=self.mixture._bind(target))

    def _log_prob(self, point: Array) -> Array:
        plain = self.mixture._log_prob(point)

        def with_flow() -> Array:
            warped = jnp.log1p(-DEFENCE) + finite_only(self.log_warped(point))
            return jnp.logaddexp(warped, jnp.log(DEFENCE) + plain)

        return branch(self.is_trained, with_flow, plain)

    def _draw(self, stream: Stream, size: int) -> tuple[Array, Array]:
        plain = self.mixture._draw(stream, size)
        return branch(self.is_trained, lambda: self._warped(stream, plain[0]), plain)

    def _warped(self, stream: Stream, plain: Array) -> tuple[Array, Array]:
        size = len(plain)
        noise = self._base.points(streams.fork(stream, "noise"), size)
        noise = jnp.sinh((jnp.arcsinh(noise) + self.skew) * jnp.exp(-self.log_tail))
        for transform in reversed(self._transforms()):
            noise = transform.inv(noise)
        main = self.mixture.main
        defensive = streams.uniform(streams.fork(stream, "defence"), (size,)) < DEFENCE
        points = select(defensive, plain, main.loc + noise @ main.scale_tril.T)
        return points, jax.vmap(self._log_prob)(points)


class _Training(Record):
    flow: Flow
    best: Flow
    efficiency: Array
    done: Array


@stage()
def untrained(stream: Stream, mixture: StudentMixture) -> Flow:
    """Its layers start as the identity."""
    stream = streams.fork(stream, "initial weights")
    zeros = jnp.zeros(mixture.anchors.shape[1])
    layers = []
    for index, (initialise, _) in enumerate(_networks(len(zeros))):
        _, weights = jax.eval_shape(
            functools.partial(initialise, input_shape=zeros.shape), jax.random.key(0)
        )
        shapes, structure = jax.tree.flatten(weights)
        hidden = [
            streams.normal(streams.fork(stream, index, number), leaf.shape)
            / np.sqrt(leaf.shape[0]).item()
            for number, leaf in enumerate(shapes[:-2])
        ]
        layers.append(
            jax.tree.unflatten(structure, hidden + [jnp.zeros(leaf.shape) for leaf in shapes[-2:]])
        )
    return Flow(mixture, zeros, zeros, layers, jnp.array(False))


@stage()
def _learn(stream: Stream, state: _Training, batch: Batch) -> _Training:
    """Judge the present flow on its fresh draws, then raise their weighted likelihood."""
    flow = state.flow
    log_weights = finite_only(batch.log_weights)
    efficiency = jnp.nan_to_num(kish(log_weights)) / DRAWS
    tempered = tempering_power(log_weights, 0.05) * (log_weights - finite_peak(log_weights))
    rows = choose(stream, tempered, STEPS * MINIBATCH)[spread_out(stream, STEPS * MINIBATCH)]
    optimiser = optax.chain(
        optax.clip_by_global_norm(1.0), optax.adam(optax.cosine_decay_schedule(5e-3, STEPS))
    )

    def loss(parameters: Any, points: Array) -> Array:
        return -jnp.mean(Flow(flow.mixture, *parameters).log_warped(points))

    def step(carry: tuple[Any, Any], rows: Array) -> tuple[Any, None]:
        parameters, moments = carry
        gradient = jax.tree.map(
            lambda leaf: jnp.nan_to_num(leaf, posinf=0, neginf=0),
            jax.grad(loss)(parameters, batch.points[rows]),
        )
        updates, moments = optimiser.update(gradient, moments)
        return (optax.apply_updates(parameters, updates), moments), None

    parameters = flow.skew, flow.log_tail, flow.layers
    (parameters, _), _ = jax.lax.scan(
        step, (parameters, optimiser.init(parameters)), rows.reshape(STEPS, MINIBATCH)
    )
    best, record = select(
        efficiency > state.efficiency, (flow, efficiency), (state.best, state.efficiency)
    )
    # Two good rounds, not one: the first may only have been spared a large weight.
    return _Training(
        Flow(flow.mixture, *parameters)._replace(is_trained=flow.is_trained),
        best,
        record,
        jnp.minimum(efficiency, state.efficiency) > GOOD_EFFICIENCY,
    )


@driver()
def train(stream: Stream, target: Density, first: Flow) -> Flow:
    def improve(index: Integer, state: _Training) -> _Training:
        batch = propose(streams.fork(stream, "proposals", index), target, state.flow, DRAWS)
        return _learn(streams.fork(stream, "minibatches", index), state, batch)

    flow = first._replace(is_trained=~unfinished())
    state = _Training(flow, flow, filled(), unfinished())
    return repeat(improve, state, MAX_ROUNDS, "training a flow").best
