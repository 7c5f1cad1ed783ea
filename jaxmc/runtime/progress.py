"""Progress bars. They are drawn between compiled stages, so they cannot change a draw or a compiled
program.
"""

import contextlib
import contextvars
import sys
from collections.abc import Callable, Iterator
from typing import Any

from jaxmc.runtime.context import setting
from jaxmc.runtime.pytrees import Integer, is_tracing

DELAY_SECONDS = 2.0  # quicker steps show no bar

# Seconds before a bar appears, or None for no bar.
_delay: contextvars.ContextVar[float | None] = contextvars.ContextVar("delay", default=None)


def shown(progress: bool | None) -> contextlib.AbstractContextManager[None]:
    """True shows bars at once. None shows those of slow tasks, in a terminal or a notebook."""
    if progress is None:
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        return setting(_delay, DELAY_SECONDS if watched else None)
    if not isinstance(progress, bool):
        raise TypeError(f"progress must be True, False or None, not {progress!r}.")
    return setting(_delay, 0.0 if progress else None)


@contextlib.contextmanager
def task(label: str | None, total: Integer | None = None) -> Iterator[Callable[[Any], object]]:
    """Yield a function that advances a bar. Tasks inside another task have no bar of their own."""
    delay = _delay.get()
    if delay is None or label is None or is_tracing():
        yield lambda amount: None
        return
    from tqdm import tqdm

    total = None if total is None else int(total)
    with tqdm(desc=label, total=total, delay=delay, leave=False) as bar, setting(_delay, None):
        yield lambda amount: bar.update(int(amount))
