"""Going on with a sampler whose runs are independent: the same proposal, and a new stream."""

from collections.abc import Callable
from typing import Any

from jaxmc.proposals.base import Proposal
from jaxmc.proposals.student import StudentMixture
from jaxmc.results import pooling
from jaxmc.results.base import Result
from jaxmc.results.delivery import SamplerState, with_summed_sites
from jaxmc.runtime.pytrees import PyTree, on_host, static
from jaxmc.runtime.streams import Stream


class IndependentState(SamplerState):
    proposal: Proposal | None  # in its light form
    fitted: StudentMixture | None
    options: PyTree
    # From a stream, the old result, those three and a number of draws, to a result.
    run: Callable[..., Result] = static()

    @classmethod
    def of(
        cls,
        run: Callable[..., Result],
        proposal: Proposal | None,
        fitted: StudentMixture | None,
        options: PyTree = None,
    ) -> "IndependentState":
        return cls(None if proposal is None else proposal._light(), fitted, options, run)

    def extended(self, stream: Stream, old: Any, num_samples: int) -> Result:
        proposal = None if self.proposal is None else self.proposal._bind(old.target)
        new = self.run(stream, old, proposal, on_host(self.fitted), self.options, num_samples)
        return pooling.independent(old, with_summed_sites(new))
