"""Ctrl-C inside JAX's own code."""

import jax
import pytest

from jaxmc.runtime import interruption
from jaxmc.runtime.pytrees import Record, static


class Interrupting:
    __hash__ = object.__hash__

    def __eq__(self, other):
        raise KeyboardInterrupt


class Holder(Record):
    held: Interrupting = static()


def test_an_interrupt_while_pytrees_are_compared_keeps_the_result():
    first, second = (jax.tree.structure(Holder(Interrupting())) for _ in range(2))
    with pytest.raises(KeyboardInterrupt) as interrupt, interruption.salvaged(str.upper):
        interruption.keep(lambda: "so far")
        assert first != second
    assert interrupt.value.result == "SO FAR"
