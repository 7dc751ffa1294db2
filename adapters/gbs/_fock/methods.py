"""The two methods for photon-number states at the inputs."""

import math
from typing import cast

import numpy as np

from cumsample import CumulantSource, LimitError, Method, Model
from cumsample.toolkit import EVERY_ORDER, Offer, format_seconds

from .model import MAX_EXACT_PHOTONS, FockModel, fock_model
from .source import FockSource

# A shot that takes longer on average is refused. This is about 36 photons.
_MOST_SECONDS = 60.0
# Photon numbers that are rarer than this in all do not count towards the cost.
_RARE = 1e-9


class _FockMethod(Method):
    orders, default_order = range(1, 2), 1
    has_log_prob, draws_counts = False, True
    payloads = (FockModel,)
    kernels = {"numpy": f"{__package__}.reference", "numba": f"{__package__}.kernel"}  # noqa: RUF012

    def unsuited(self, source: CumulantSource) -> str | None:
        if isinstance(source, FockSource):
            return None
        return f"{self.name} samples a FockSource, not a {type(source).__name__}. Use auto."

    def model_seconds(self, model: Model) -> float:
        return self.shot_seconds(model.payload_as(FockModel))

    def shot_seconds(self, model: FockModel) -> float:
        """The rough time of one shot on one core."""
        photons = (model.numbers @ np.arange(model.numbers.shape[1])).sum()
        field = 3e-11 * model.isometry.size
        return float(1e-7 * photons + 2e-9 * model.n_bits * model.pseudo_pnr + field + 1e-7)

    def memory(self, source: CumulantSource, order: int) -> int:
        n_inputs, n_modes = cast(FockSource, source).state.amplitudes.shape
        return int(100 * n_inputs * (n_inputs + n_modes))

    def example(self) -> FockSource:
        return FockSource.random(7, 4, transmission=0.8, indistinguishability=0.9)


class CliffordClifford(_FockMethod):
    """Exact boson sampling, one photon at a time, in a time that doubles with each photon.

    Clifford and Clifford, arXiv:1706.01260, with the repeated outputs of arXiv:2005.04214.
    """

    name, is_exact = "clifford-clifford", True

    def shot_seconds(self, model: FockModel) -> float:
        seconds = super().shot_seconds(model)
        for distribution, spread in model.workloads:
            tail = distribution[::-1].cumsum()[::-1]
            reached = tail[tail > _RARE][1:]
            if len(reached) > MAX_EXACT_PHOTONS:
                return math.inf
            k = np.arange(1, len(reached) + 1)
            # The mean of Π (1 + photons in a column), for bosons spread evenly over the columns.
            terms = np.cumprod((2 * spread + k - 1) / (spread + k - 1)) / 4
            seconds += reached @ (k * (2e-10 * terms + 1e-10 * model.isometry.shape[1] + 2e-8))
        return float(seconds)

    def offers(self, source: CumulantSource) -> list[Offer]:
        if not isinstance(source, FockSource):
            return []
        seconds = self.shot_seconds(fock_model(source.state))
        return [Offer(self.name, 1, EVERY_ORDER, seconds)] if seconds <= _MOST_SECONDS else []

    def prepare(self, source: CumulantSource, order: int) -> Model:
        model = fock_model(cast(FockSource, source).state)
        if (seconds := self.shot_seconds(model)) > _MOST_SECONDS:
            photons = max(weights @ np.arange(len(weights)) for weights, _ in model.workloads)
            time = format_seconds(seconds) if seconds < 1e9 else "years"
            raise LimitError(
                f"About {photons:.0f} photons interfere in a shot, so {self.name} would take "
                f"{time} for each. Use random-phases, which is approximate, or fewer photons."
            )
        fingerprint, details = source.fingerprint(), {"exact": True}
        return Model(self.name, order, model, fingerprint, caveats=source.caveats, details=details)


class RandomPhases(_FockMethod):
    """Photons that scatter independently by the intensity of a field with random input phases.

    It is approximate. It keeps the mean photon numbers and the loss, and behind a deep circuit of
    many photons nearly all of the pair correlations.
    """

    name = "random-phases"

    def offers(self, source: CumulantSource) -> list[Offer]:
        if not isinstance(source, FockSource):
            return []
        return [Offer(self.name, 1, 2, self.shot_seconds(fock_model(source.state)))]

    def prepare(self, source: CumulantSource, order: int) -> FockModel:
        return fock_model(cast(FockSource, source).state)
