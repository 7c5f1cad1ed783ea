"""Choosing, of many chains that have explored, the few that go on to draw.

They are the most unlike one another, so that whatever disagreement there is shows among them.
"""

import numpy as np

from jaxmc.mcmc.adapt.lockstep import ROWS
from jaxmc.mcmc.kernels.transition import Statistics
from jaxmc.model.numpyro.sites import Layout
from jaxmc.runtime.arrays import namespace, put
from jaxmc.runtime.pytrees import Array


def centres(rows: Array, table: Array, layout: Layout) -> Array:
    """Each chain's mean coordinates, and last its log density, in units of a chain's own spread."""
    xp = namespace(rows, table)
    lp = Statistics._fields.index("lp")
    features = xp.concatenate([rows[:ROWS], table[:ROWS, lp : lp + 1]], axis=1)
    means = features.mean(axis=0)
    least = np.append(layout.per_coordinate("discrete") / 2, 0)  # a rare flip is no other mode
    unit = xp.maximum(features.std(axis=0).mean(axis=1) + 1e-4 * means.std(axis=1), least)
    return xp.nan_to_num((means - means[:, :1]) / unit[:, None], posinf=0, neginf=0)


def farthest(centres: Array, count: int) -> Array:
    """The highest chain, and then each time the one farthest from those so far (Gonzalez, 1985).

    That takes one from each of up to `count` separate groups. Fourth powers let a gap in one
    coordinate stand out from the noise in thousands.
    """
    xp = namespace(centres)
    if count == centres.shape[1]:
        return np.arange(count)
    chosen = [xp.argmax(centres[-1])]
    distances = xp.full(centres.shape[1], np.inf)
    for _ in range(count - 1):
        gaps = xp.square(xp.square(centres - centres[:, chosen[-1], None])).sum(axis=0)
        distances = put(xp.minimum(distances, gaps), chosen[-1], -1)
        chosen.append(xp.argmax(distances))
    return xp.stack(chosen)
