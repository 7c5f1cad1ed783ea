"""Running a NumPyro guide with a target's arguments."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import biject_to

from jaxmc.model.graph.closures import running_user_code
from jaxmc.model.graph.graph import Data
from jaxmc.model.numpyro.handlers import Chooser, Trace, at_step, draw_site, execute, is_open
from jaxmc.model.numpyro.recording import Recordings, Source, record
from jaxmc.model.numpyro.sites import Layout, Values
from jaxmc.runtime.errors import Refusal
from jaxmc.runtime.pytrees import Array, Record, static
from jaxmc.runtime.streams import Stream


class RecordedGuide(Record):
    data: Data
    recordings: Recordings = static()

    @classmethod
    def of(cls, guide: Callable[..., Any], parameters: Values, source: Source) -> "RecordedGuide":
        trained = numpyro.handlers.substitute(guide, parameters)
        try:
            recordings, data = record(source._replace(model=trained))
        except Refusal as error:
            raise ValueError(
                f"proposal is a guide that is improper or a point mass, or has no density: {error}"
            ) from None
        return cls(data, recordings)

    def _latents(self, choose: Chooser) -> Trace:
        recording = self.recordings.density
        trace = recording.replay(
            self.data, lambda s, steps: choose(s, steps) if is_open(s) else None
        )
        return {k: s for k, s in trace.items() if s["type"] == "sample" and not s["is_observed"]}

    def sampled(self, stream: Stream) -> Trace:
        return self._latents(lambda site, steps: draw_site(stream, site, steps))

    def replayed(self, values: Values) -> Trace:
        return self._latents(lambda site, steps: at_step(values[site["name"]], steps))


def coordinate_order(guide: Any, parameters: Values, layout: Layout) -> tuple[int, ...]:
    """Where each of the target's coordinates lies in an autoguide's flat vector, by a ramp."""

    def choose(site: Any, _: bool) -> Array:
        ramp = jnp.linspace(-1, 1, guide.latent_dim)
        return ramp if site["infer"].get("is_auxiliary") else site["fn"].v

    with running_user_code(), jax.ensure_compile_time_eval():
        # A trained autoguide does not read its arguments.
        trace = execute(numpyro.handlers.substitute(guide, parameters), choose, None)
        free = {
            name: biject_to(site["fn"].support).inv(trace[name]["value"])
            for name, site in layout.latents_in(guide.prototype_trace).items()
        }
        return tuple(np.argsort(np.argsort(np.asarray(layout.join(free)))).tolist())
