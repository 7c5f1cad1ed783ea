"""Running a NumPyro program with the values of its sites chosen from outside."""

import functools
import zlib
from collections.abc import Callable, Container
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.primitives import Messenger

from jaxmc.model.numpyro.supports import layers
from jaxmc.runtime import private, streams
from jaxmc.runtime.errors import Refusal
from jaxmc.runtime.pytrees import Array, PyTree
from jaxmc.runtime.streams import Stream

Message = dict[str, Any]
Trace = dict[str, Message]
Steps = tuple[Any, ...]  # the index of the step in each scan around a site
# Gives a sample site's value, or None to leave the site alone.
Chooser = Callable[[Message, Steps], Any]


def is_open(site: Message) -> bool:
    """Whether nothing in the model has given the site a value."""
    return site["value"] is None


def is_factor(site: Message) -> bool:
    return isinstance(layers(site["fn"])[-1], dist.Unit)


def is_missing_half(name: str, names: Container[str]) -> bool:
    """Whether it is the latent one of the two sites that an `obs_mask` creates."""
    return name.endswith("_unobserved") and name.removesuffix("unobserved") + "observed" in names


def at_step(values: Any, steps: Steps) -> Array:
    for step in steps:
        values = jax.lax.dynamic_index_in_dim(values, step, 0, False, allow_negative_indices=False)
    return values


def value_shape(site: Message) -> tuple[int, ...]:
    return tuple(site["fn"].shape(site["kwargs"].get("sample_shape", ())))


def site_stream(stream: Stream, site: Message, steps: Steps) -> Stream:
    return functools.reduce(streams.fork, (zlib.crc32(site["name"].encode()) >> 1, *steps), stream)


def draw_site(stream: Stream, site: Message, steps: Steps) -> Array:
    """An observed site's draw is as large as its data."""
    own = site_stream(stream, site, steps)
    if is_open(site):
        return streams.sample(site["fn"], own, site["kwargs"]["sample_shape"])
    shape = jnp.broadcast_shapes(value_shape(site), jnp.shape(site["value"]))
    return streams.sample(site["fn"].expand(shape[: len(shape) - site["fn"].event_dim]), own)


def _lengthened(data: Any, length: int, reverse: bool, site: Message) -> Any:
    """What `condition` gives a site in a scan, padded if the steps go on beyond it.

    NumPyro would draw those steps where no replay can reach them.
    """
    value = data(site) if callable(data) else data.get(site["name"])
    if value is None or jnp.ndim(value) != len(value_shape(site)) + 1 or len(value) >= length:
        return value
    count = len(value)
    site["infer"]["steps_with_data"] = (length - count, length) if reverse else (0, count)
    return jnp.pad(jnp.asarray(value), [(0, length - count)] + [(0, 0)] * (jnp.ndim(value) - 1))


def _lengthen_conditions(scan: Message) -> None:
    _, _, rows, length, reverse = scan["args"]
    length = len(jax.tree.leaves(rows)[0]) if length is None else length
    stack = scan["kwargs"]["substitute_stack"]
    for place, (kind, data) in enumerate(stack):
        if kind == "condition":
            stack[place] = kind, functools.partial(_lengthened, data, length, reverse)


class _Choose(Messenger):
    def __init__(self, choose: Callable[[Message, bool], Any], key: Any) -> None:
        super().__init__()
        self.choose = choose
        self.key = key

    def _value(self, nested: bool, site: Message) -> Any:
        settled = site["type"] != "sample" or site.get(private.REPLAYED)
        return None if settled else self.choose(site, nested)

    def _scan(
        self,
        scan: Callable[..., Any],
        step: Callable[..., Any],
        carry: PyTree,
        *args: Any,
        **kwargs: Any,
    ) -> Any:
        """An enumerated scan runs its first step apart, so its carry may change type there."""
        try:
            return scan(step, carry, *args, **kwargs)
        except TypeError:
            row = jax.tree.map(lambda leaf: leaf[0], args[0])
            with _Choose(lambda site, _: self.choose(site, True), self.key):
                later = jax.eval_shape(lambda: step(carry, row)[0])
        carry = jax.tree.map(lambda old, new: jnp.full(new.shape, old, new.dtype), carry, later)
        return scan(step, carry, *args, **kwargs)

    def process_message(self, message: Message) -> None:
        message["stop"] = True
        if message["type"] == "control_flow":
            substitute = functools.partial(self._value, True)
            message["kwargs"]["substitute_stack"].append(("substitute", substitute))
            if "history" in message["kwargs"]:
                _lengthen_conditions(message)
                message["fn"] = functools.partial(self._scan, message["fn"])
        elif message["type"] == "plate" and message["value"] is None:
            raise Refusal(
                f"Plate {message['name']!r} is subsampled, which makes the density random. Remove "
                "subsample_size: jaxmc needs the full data."
            )
        elif message["type"] == "prng_key" and message["value"] is None:
            message["value"] = self.key
        elif (value := self._value(False, message)) is not None:
            message["value"] = value


def execute(call: Callable[[], Any], choose: Callable[[Message, bool], Any], key: Any) -> Trace:
    """The trace of `call()`, hidden from any handlers that the caller has active.

    `choose` is told whether the site is inside a `scan` or a `cond`.
    """
    with _Choose(choose, key), numpyro.handlers.trace() as trace:
        call()
    return trace
