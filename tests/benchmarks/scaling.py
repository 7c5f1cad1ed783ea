"""Time and peak memory as the draws and the data grow.

Each measurement has a process to itself.
"""

import jax
import shared
from shared import clocked, in_new_process, row, sized

import jaxmc


def measure(work, draws, rows):
    target = jaxmc.from_numpyro(shared.regression, *shared.regression_data(rows, 5))

    def run(size):
        if work == "integrate":
            return jaxmc.integrate(
                jax.random.key(0), target, size, lambda draw: draw["sigma"]
            ).value
        jaxmc.sample(jax.random.key(0), target, size).check().to_arviz()

    run(min(draws, 10**6))
    return {"Seconds": clocked(run, draws)[0], "Peak, GB": shared.peak_gb()}


def memory():
    cases = [
        ("sample", 10**6, 10**3),
        ("sample", 4_000, 10**5),
        ("integrate", 10**7, 100),
    ]
    for work, draws, rows in sized(cases, [("integrate", 4_000, 1_000)]):
        cells = {"Call": f"`{work}`", "Draws": draws, "Rows": rows}
        row(cells | in_new_process(measure, work, draws, rows)[1])
