"""What a warm-up has learnt, apart from the model and its data."""

from typing import NamedTuple

from jaxmc.mcmc.kernels.metric import Metric
from jaxmc.mcmc.kernels.moves import Leapfrog
from jaxmc.mcmc.kernels.transition import Chains, Kernel
from jaxmc.model.numpyro.centring import Centring
from jaxmc.runtime.pytrees import Array


class Tuning(NamedTuple):
    log_step: Array
    log_steps: Array  # of the single elements
    num_steps: Array  # of a trajectory, on average
    metric: Metric
    centring: Centring | None

    @classmethod
    def of(cls, kernel: Kernel, chains: Chains) -> "Tuning":
        """That of the first chain."""
        num_steps = getattr(kernel.move, "num_steps", 0 * chains.log_step[0])
        return cls(
            chains.log_step[0],
            chains.log_steps[:, 0],
            num_steps,
            kernel.metric,
            kernel.density.centring,
        )

    def applied_to(self, kernel: Kernel) -> Kernel:
        move = Leapfrog(self.num_steps) if isinstance(kernel.move, Leapfrog) else kernel.move
        return kernel._replace(
            density=kernel.density._replace(centring=self.centring), move=move, metric=self.metric
        )
