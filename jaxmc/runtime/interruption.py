"""What a direct fit can still give after Ctrl-C. Samplers say how to make it as they go."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxmc.runtime.context import setting
from jaxmc.runtime.pytrees import float_type, is_tracing

NOTE = (
    "The draws so far, with their verdict, are this exception's .result. At a prompt or in a "
    "notebook, that is sys.last_value.result."
)

Slot = list[Callable[[], Any]]  # of at most one
_latest: contextvars.ContextVar[Slot | None] = contextvars.ContextVar("latest", default=None)


def keep(make: Callable[[], Any]) -> None:
    """From now on, `make()` gives the best result that there is."""
    if (slot := _latest.get()) is not None and not is_tracing():
        slot[:] = [jax.enable_x64(float_type() == np.float64)(make)]


def paused() -> contextlib.AbstractContextManager[None]:
    """For a run whose draws need not stand for the whole posterior, such as one in one mode."""
    return setting(_latest, None)


@contextlib.contextmanager
def converting(convert: Callable[[Any], Any]) -> Iterator[None]:
    """For a run whose result will be converted before it is handed on."""
    slot: Slot = []
    try:
        with setting(_latest, slot):
            yield
    finally:
        if slot:
            keep(lambda: convert(slot[0]()))


@contextlib.contextmanager
def unwrapped() -> Iterator[None]:
    """JAX turns an interrupt into a `ValueError` if it comes while pytrees are being compared."""
    try:
        yield
    except ValueError as error:
        if isinstance(cause := error.__cause__ or error.__context__, KeyboardInterrupt):
            raise cause from None
        raise


@contextlib.contextmanager
def salvaged(convert: Callable[[Any], Any]) -> Iterator[None]:
    """A `KeyboardInterrupt` goes on its way with a `result`, which is None if nothing was drawn."""
    slot: Slot = []
    try:
        with setting(_latest, slot), unwrapped():
            yield
    except KeyboardInterrupt as interrupt:
        vars(interrupt)["result"] = None
        if slot:
            with paused(), np.errstate(all="ignore"):
                vars(interrupt)["result"] = convert(slot[0]())
            interrupt.add_note(NOTE)
        raise
