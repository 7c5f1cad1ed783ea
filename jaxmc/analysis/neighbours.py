"""Positions beside the draws, to look for mass that a changed model has and the fitted one lacks.

No weight can show such mass, since no draw lies there.
"""

import jax.numpy as jnp
import numpy as np

from jaxmc.model.numpyro.sites import Values
from jaxmc.model.target import Target
from jaxmc.runtime.pytrees import length

# In nats. A neighbour matters if it is at most this much less likely than its draw in the changed
# model, while its weight would exceed that of all the draws together by as much.
MARGIN = 3.0


def neighbours(target: Target, draws: Values) -> Values:
    """Each draw with one element changed. The sites take turns, and so do their elements.

    A real element moves by the difference between two other draws, a count by one, and a finite
    element to another of its values.
    """
    size = length(draws)
    rng = np.random.default_rng(0)
    limits = {site.name: site.limits for site in target.layout.sites if site.categorical}
    summed = target.program.computations.recordings.summed
    limits |= {name: (0, count - 1) for name, count in summed if count}
    names = [name for name, value in draws.items() if value.size]
    moved = dict(draws)
    for turn, name in enumerate(names):
        table = jnp.reshape(draws[name], (size, -1))
        rows = np.arange(turn, size, len(names))
        columns = rng.permutation(table.shape[1])[np.arange(len(rows)) % table.shape[1]]
        old = table[rows, columns]
        if (ends := limits.get(name)) is not None:
            count = ends[1] - ends[0] + 1
            new = ends[0] + (old - ends[0] + rng.integers(1, max(count, 2), len(rows))) % count
        elif jnp.issubdtype(table.dtype, jnp.floating):
            first, second = rng.integers(size, size=(2, len(rows)))
            new = old + table[first, columns] - table[second, columns]
        else:
            new = old + rng.choice([-1, 1], len(rows))
        moved[name] = (
            table.at[rows, columns].set(new.astype(table.dtype)).reshape(draws[name].shape)
        )
    return moved
