"""When a search for modes from many starts may stop.

A *hit* is a run that ends about as high as the heaviest mode. The ground is *rugged* once more runs
of a round end on lower maxima than hit.

- One mode on smooth ground ends the search, unless there is a lead to follow.
- Several modes end it when further rounds only repeat them.
- On rugged ground it also takes enough hits: the twin of a mode that was reached n times is missed
  once in 2ⁿ searches.
"""

from typing import NamedTuple

import numpy as np

from jaxmc.optimize.bfgs import NUM_STARTS
from jaxmc.runtime.arrays import namespace, put
from jaxmc.runtime.pytrees import Array, Integer, Record, float_type

USUAL_ROUNDS = 12  # more would find rarer modes, and delay every fit on rugged ground
MAX_ROUNDS = 2 * USUAL_ROUNDS  # for a search that would otherwise not be believed
QUIET_ROUNDS = 2  # with no new mode; each one more costs every multimodal fit a round
ENOUGH_HITS = 24  # to stop early on rugged ground
LEAST_HITS = 7  # to be believed at all, since a twin is then missed in under 1% of searches


class Round(NamedTuple):
    """What one round of runs has shown."""

    peaks: Array  # of each run's end, or −inf if it is no fair sample of the basins
    level: Array  # whether each came to a top, and did not stall on a slope
    floor: Array  # above which a run is a hit
    new_mode: Array
    several_modes: Array
    too_many_modes: Array
    has_lead: Array  # a start beyond a valley


class Progress(Record):
    peaks: Array  # of each run of each round
    quiet_rounds: Array
    rugged: Array
    sift: Array  # whether the next starts are each to be the best of many candidates
    lucky: Array  # the budget is spent, and the heaviest mode has too few hits
    done: Array


def no_progress() -> Progress:
    no = np.array(False)
    peaks = np.full((MAX_ROUNDS, NUM_STARTS), -np.inf, float_type())
    return Progress(peaks, np.zeros((), int), rugged=no, sift=no, lucky=no, done=no)


def after(index: Integer, old: Progress, last: Round) -> Progress:
    xp = namespace(index, old, last)
    peaks = put(old.peaks, index, last.peaks)
    hits = xp.sum(peaks > last.floor)
    low = (last.peaks > -np.inf) & (last.peaks <= last.floor)
    elsewhere = xp.sum(low & last.level)
    rugged = old.rugged | (elsewhere > xp.maximum(xp.sum(last.peaks > last.floor), 3))
    quiet = xp.where(last.new_mode, 0, old.quiet_rounds + 1)
    repeats = (quiet >= QUIET_ROUNDS) | last.too_many_modes
    # Runs that stalled say nothing of other maxima. The next round has the mode's shape as a guide.
    unclear = (index == 0) & (xp.sum(low) > 3 * NUM_STARTS // 4)
    smooth_and_done = (repeats | ~last.several_modes) & ~unclear & ~last.has_lead
    is_spent = (index >= USUAL_ROUNDS - 1) & (~rugged | (hits >= LEAST_HITS))
    return Progress(
        peaks=peaks,
        quiet_rounds=quiet,
        rugged=rugged,
        # After its first chance, sifting is worth its cost only while hits are scarce.
        sift=rugged & (~old.rugged | (3 * hits < (index + 1) * NUM_STARTS)),
        lucky=rugged & (index == MAX_ROUNDS - 1) & (hits < LEAST_HITS),
        done=is_spent | xp.where(rugged, repeats & (hits >= ENOUGH_HITS), smooth_and_done),
    )
