"""A running summary of log weights, for samplers that cannot keep them all."""

import jax.numpy as jnp
import numpy as np

from jaxmc.runtime.arrays import namespace
from jaxmc.runtime.pytrees import Array, Flag, Record, filled
from jaxmc.weights.arithmetic import finite_only, finite_peak
from jaxmc.weights.pareto import largest, tail_length


class RunningWeights(Record):
    count: Array
    num_nan: Array
    num_infinite: Array
    mean: Array  # of the weights, in units of the largest
    squares: Array  # sum of squared deviations from `mean`
    top: Array  # the largest log weights, descending

    @classmethod
    def empty(cls, round_size: int | None = None) -> "RunningWeights":
        """With a `round_size`, keep the tail that Pareto k needs; without, only the largest."""
        none = filled(dtype=jnp.int32)
        zero = filled()
        top = filled((1 if round_size is None else tail_length(round_size) + 1,), -jnp.inf)
        return cls(none, none, none, zero, zero, top)

    def add(self, log_weights: Array, size: Array | int | None = None) -> "RunningWeights":
        """Take in the first `size` of `log_weights`, by default all."""
        xp = namespace(self, log_weights, size)
        counted: Flag = True
        if size is None:
            size = len(log_weights)
        else:
            counted = xp.arange(len(log_weights)) < size
            log_weights = xp.where(counted, log_weights, -np.inf)
        finite = finite_only(log_weights)
        joined = xp.concatenate([self.top, finite])
        top = (
            xp.max(joined, keepdims=True)
            if len(self.top) == 1
            else largest(joined, len(self.top))[0]
        )
        rescale = xp.exp(self.top[0] - finite_peak(top))
        weights = xp.exp(finite - finite_peak(top))
        count = (self.count + size).astype(xp.int32)
        share = xp.asarray(size, top.dtype) / count.astype(top.dtype)
        mean = xp.sum(weights) / size
        gap = mean - rescale * self.mean
        squares = xp.sum((weights - mean * counted) ** 2)
        return RunningWeights(
            count=count,
            num_nan=self.num_nan + xp.sum(xp.isnan(log_weights), dtype=xp.int32),
            num_infinite=self.num_infinite + xp.sum(log_weights == np.inf, dtype=xp.int32),
            mean=rescale * self.mean + share * gap,
            squares=rescale**2 * self.squares + squares + gap**2 * self.count * share,
            top=top,
        )

    @property
    def size(self) -> Array:
        return self.count.astype(self.mean.dtype)

    @property
    def log_mean(self) -> Array:
        xp = namespace(self)
        return self.top[0] + xp.log(self.mean)

    @property
    def relative_error(self) -> Array:
        """The standard error of `log_mean`."""
        xp = namespace(self)
        return xp.sqrt(self.squares / self.size / (self.size - 1)) / self.mean

    @property
    def ess(self) -> Array:
        return self.size / (1 + self.squares / (self.size * self.mean**2))

    @property
    def largest_share(self) -> Array:
        return 1 / (self.size * self.mean)
