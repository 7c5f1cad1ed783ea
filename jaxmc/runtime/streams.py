"""Random numbers, from Philox streams derived from the user's key.

A stream is the two words of a Philox key. Philox is about three times quicker on a CPU than the
default generator, and it makes any two distinct keys independent. So `fork` need only scramble,
which compiles in a fraction of the time that each `jax.random.split` takes.
"""

import math
import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxmc.runtime.pytrees import Array, Integer, filled, float_type, on_host

Stream = Array
SHAPE = jax.ShapeDtypeStruct((2,), np.uint32)


def _scramble(word: Array) -> Array:
    """A bijection of 32-bit words in which each input bit affects every output bit (MurmurHash3's
    constants).
    """
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)


@jax.jit
def _fork(stream: Stream, label: Integer) -> Stream:
    """Four Feistel rounds, keyed by `label`.

    Their loop keeps XLA from fusing them into an array's kernel. LLVM's vectoriser takes
    exponential time over a chain of such hashes, and would never finish a program under `vmap`.
    """
    salt = _scramble(jnp.asarray(label).astype(jnp.uint32) + np.uint32(0x9E3779B9))

    def one_round(number: Array, words: Stream) -> Stream:
        mixed = _scramble(words[1] + salt * (2 * number + 1) + number + 1)
        return jnp.stack([words[1], words[0] ^ mixed])

    return jax.lax.fori_loop(np.uint32(0), np.uint32(4), one_round, jnp.asarray(stream))


def fork(stream: Stream, *labels: str | Integer) -> Stream:
    """An independent stream for each path of labels, which name a purpose or count a repetition.

    A name's number has its highest bit set, so it never equals a count.
    """
    for label in labels:
        number = zlib.crc32(label.encode()) | 2**31 if isinstance(label, str) else label
        stream = _fork(stream, number if isinstance(number, jax.Array) else np.uint32(number))
    return stream


def forks(stream: Stream, count: int) -> Stream:
    return jax.vmap(_fork, (None, 0))(stream, jnp.arange(count))


@jax.jit
def _absorb(key: jax.Array) -> Stream:
    words = jax.random.key_data(key)
    stream = fork(jnp.resize(words, (2,)), "key")
    for word in words[2:]:
        stream = fork(stream, word)
    return stream


def from_key(key: Any) -> Stream:
    dtype = getattr(key, "dtype", None)
    shape = getattr(key, "shape", None)
    typed = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    if not typed and (dtype != np.uint32 or not shape):
        raise TypeError(
            f"key must be a PRNG key such as jax.random.key(0), not {type(key).__name__} "
            f"{key!r:.40}."
        )
    if key.ndim != (0 if typed else 1):
        raise ValueError(
            f"key must be a single key, but has shape {shape}. Use jax.vmap for a batch of keys."
        )
    return _absorb(key)


def fixed() -> Stream:
    """For the few uses of randomness that have no key of the user's."""
    return filled((2,), dtype=jnp.uint32)


def as_key(stream: Stream) -> jax.Array:
    # 0.10 cannot partition Philox's multiplication.
    if jax.__version_info__ < (0, 12, 1) and jax.device_count() > 1:
        return standard_key(stream)
    return jax.random.wrap_key_data(jnp.asarray(stream), impl="philox4x32")


def standard_key(stream: Stream) -> jax.Array:
    """For code that may need JAX's default generator, as its Poisson sampler does."""
    return jax.random.wrap_key_data(jnp.asarray(stream), impl="threefry2x32")


def sample(distribution: dist.Distribution, stream: Stream, shape: tuple[int, ...] = ()) -> Array:
    try:
        return distribution.sample(as_key(stream), shape)
    except NotImplementedError:
        return distribution.sample(standard_key(stream), shape)
    except ImportError as error:  # some samplers need TensorFlow Probability
        raise NotImplementedError(str(error)) from error


def _shaped(flat: Array, shape: tuple[int, ...]) -> Array:
    """Fused into a loop over a short last axis, or into each of several users, generation is many
    times slower.
    """
    return jax.lax.optimization_barrier(flat).reshape(shape)


def bits(stream: Stream, shape: tuple[int, ...]) -> Array:
    """Random words. Each call site costs compilation time, so draw once and slice."""
    return _shaped(jax.random.bits(as_key(stream), (math.prod(shape),), jnp.uint32), shape)


def to_uniform(words: Array) -> Array:
    """Uniform strictly inside (0, 1), and exactly symmetric about a half."""
    if float_type() == jnp.float64:
        return (words.astype(jnp.float64) + 0.5) * 2.0**-32
    return ((words >> 9).astype(jnp.float32) + 0.5) * 2.0**-23


def to_fine_uniform(high: Array, low: Array) -> Array:
    """Uniform on (0, 1] with 64 bits of resolution near zero, so that tiny probabilities are met
    fairly.
    """
    return (high.astype(float_type()) + (low.astype(float_type()) + 0.5) * 2.0**-32) * 2.0**-32


def to_normal(words: Array) -> Array:
    """Standard normal noise for proposals.

    It is made in float32, several times quicker, and is exactly symmetric.
    """
    centred = ((words >> 9).astype(jnp.float32) + 0.5) * 2.0**-22 - 1
    return (2**0.5 * jax.lax.erf_inv(centred)).astype(float_type())


def word(stream: Stream) -> Array:
    return on_host(fork(stream, "word"))[0]


def rough_bits(stream: Stream, shape: tuple[int, ...]) -> Array:
    """Words of a hash that compiles at once. They serve for starts, and never for draws."""
    counts = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    return _scramble(_scramble(counts + stream[0]) ^ stream[1])


def uniform(stream: Stream, shape: tuple[int, ...] = ()) -> Array:
    return to_uniform(bits(stream, shape))


def normal(stream: Stream, shape: tuple[int, ...]) -> Array:
    return _shaped(to_normal(bits(stream, (math.prod(shape),))), shape)


def log_uniform(stream: Stream, shape: tuple[int, ...]) -> Array:
    """Thresholds for `threshold <= log_ratio` tests.

    They are finite, so a zero density never passes.
    """
    return _shaped(jnp.log(to_fine_uniform(*bits(stream, (2, math.prod(shape))))), shape)
