"""Each figure is a ratio to a peer that is timed in the same run.

Usage: python tests/benchmarks/run.py [name ...]
"""

import os
import platform
import subprocess
import sys

import against_nuts
import against_peers
import discrete
import hierarchical
import jax
import nested
import refits
import scaling
import shares

BENCHMARKS = {
    function.__name__: function
    for function in (
        against_nuts.warm,
        against_nuts.cold,
        against_nuts.batch,
        against_nuts.dimension,
        hierarchical.hierarchies,
        hierarchical.awkward,
        nested.fields,
        nested.field_scaling,
        refits.refits,
        discrete.discrete,
        discrete.sweeps,
        against_peers.targets,
        against_peers.proposals,
        against_peers.metropolis,
        against_peers.weights,
        against_peers.adaptive,
        shares.first_fits,
        shares.guard_cost,
        shares.check_cost,
        shares.evidence,
        shares.coverage,
        shares.influence,
        scaling.cores,
        scaling.memory,
    )
}

if __name__ == "__main__":
    names = sys.argv[1:] or list(BENCHMARKS)
    if unknown := set(names) - BENCHMARKS.keys():
        sys.exit(f"No benchmark is named {unknown.pop()}. Choose from {', '.join(BENCHMARKS)}.")
    if len(names) == 1:
        print(f"# {names[0]}: JAX {jax.__version__}, {os.cpu_count()} {platform.machine()} cores")
        BENCHMARKS[names[0]]()
    else:  # a process each, so that none inherits another's compilations or memory
        sys.exit(max(subprocess.run([sys.executable, __file__, name]).returncode for name in names))
