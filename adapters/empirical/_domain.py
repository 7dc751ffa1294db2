"""What is known about sampling a device's shots: every model is a fit."""

import functools
from weakref import WeakKeyDictionary

import attrs
import numpy as np

from cumsample import Domain, LimitError, Method, Model
from cumsample.toolkit import (
    Bits,
    Figure,
    Offer,
    Window,
    checked_order,
    method_named,
    using_threads,
)

from ._bayesnet.fit import collective_statistics, fit_model
from ._bayesnet.table_search import require_table_memory
from ._bayesnet.trials import Study
from ._data.observables import unmarked_observables
from ._data.shots import Shots
from ._data.statistics import weight_statistics
from ._error_model.logical import logical_figures
from ._faults import Faults
from ._source import EmpiricalSource

# A fit compares every pair of bits several times.
MAX_FITTED_BITS = 4096
_MOST_HELD_BYTES = 1 << 28


@attrs.frozen(eq=False, slots=False)
class _Fits:
    """What has been worked out from one source."""

    shots: Shots
    models: dict[tuple[str | None, int | None], Model] = attrs.field(factory=dict)

    @functools.cached_property
    def study(self) -> Study:
        return Study(self.shots)


_fits: WeakKeyDictionary[EmpiricalSource, _Fits] = WeakKeyDictionary()


class EmpiricalDomain(Domain):
    """Whatever is left open is chosen by likelihood on held-out shots."""

    source_type = EmpiricalSource
    source: EmpiricalSource

    @property
    def n_shots(self) -> float:
        return self.source.n_shots

    @property
    def _fits(self) -> _Fits:
        return _fits.setdefault(self.source, _Fits(self.source.shots))

    @property
    def _is_error_correction(self) -> bool:
        return bool(self.source.n_observables) or self.source.prior is not None

    def model(self, method: Method, order: int | None) -> Model:
        if isinstance(method, Faults):
            return self._fit(method, None)
        if method.reads_table or method.enumerates or isinstance(method, Window):
            return self._fit(method, order)
        return super().model(method, order)

    def chosen(self, order: int | None) -> Model:
        if not self._is_error_correction or order is not None:
            return self._fit(None, order)
        reason = "it keeps the logical error rate of the observables."
        if not self.source.n_observables:
            reason = "it is the method that uses a prior."
        return attrs.evolve(self._fit(Faults(), None), reason=reason)

    def offers(self, offers: list[Offer]) -> list[Offer]:
        """The chosen network is the likeliest, so only a fit of another kind might do better."""
        if self._is_error_correction:
            return []
        return [one for one in offers if method_named(one.method).reads_table and one.order == 3][
            :1
        ]

    def observed_shots(self) -> Bits:
        if self.source.n_bits > MAX_FITTED_BITS:
            rows = self.source.shots.subsample(_MOST_HELD_BYTES // self.source.n_bits)
            draws = np.random.default_rng(0).random(len(rows.bits)) * rows.masses.max()
            return rows.part(np.flatnonzero(draws < rows.masses)).bits
        return self._fits.study.unweighted

    def figures(self, outcomes: Bits) -> list[Figure]:
        source = self.source
        if not self._is_error_correction and source.n_bits <= MAX_FITTED_BITS:
            study = self._fits.study
            return collective_statistics(study, outcomes) + study.unseen.statistics(outcomes)
        n_detectors = source.n_bits - source.n_observables
        histogram = source.shots.weight_histogram(n_detectors)
        return weight_statistics(histogram, outcomes[:, :n_detectors], range(n_detectors))

    def model_figures(self, model: Model, outcomes: Bits) -> list[Figure]:
        return logical_figures(model.details)

    def _fit(self, method: Method | None, order: int | None) -> Model:
        """The fit of `method`, or of the best Bayesian network if that is None."""
        fits, key = self._fits, (None if method is None else method.name, order)
        if key not in fits.models:
            self._check_job(method, order)
            with using_threads():
                if isinstance(method, Faults):
                    model = method.prepare(self.source, method.default_order)
                else:
                    model = fit_model(fits.study, method, order)
                caveats = [*model.caveats, *self._of_observables(model)]
            fits.models[key] = attrs.evolve(model, caveats=caveats)
        return fits.models[key]

    def _of_observables(self, model: Model) -> list[str]:
        """Doubts about a decoder's errors, which only the faults method keeps."""
        if model.method == Faults.name and self._is_error_correction:
            return []
        if method_named(model.method).enumerates:
            return []
        if self.source.prior is not None:
            return [f"{model.method} makes no use of the prior. Use the faults method."]
        if self.source.n_observables:
            return [f"{model.method} does not keep the logical error rate. Use the faults method."]
        if not (bits := unmarked_observables(self._fits.study.fitted)):
            return []
        which = f"Bit {bits[0]} looks" if len(bits) == 1 else f"Bits {bits[0]} to {bits[-1]} look"
        move = "" if bits[0] else "put the observables last and "
        return [
            f"{which} like a logical observable beside detection events. If so, a decoder will "
            f"fail on this surrogate far more often than on the shots: {move}pass "
            f"observables={len(bits)} (--observables {len(bits)})."
        ]

    def _check_job(self, method: Method | None, order: int | None) -> None:
        n_bits = self.source.n_bits
        if n_bits > MAX_FITTED_BITS and not (isinstance(method, Faults) and self.source.prior):
            raise LimitError(
                f"{self.source.shots.stream.name}: a shot has {n_bits:,} bits, and a fit takes at "
                f"most {MAX_FITTED_BITS:,}. Check that a row is a shot, or fit fewer bits. "
                "Error-correction data may be wider, with the faults method and `prior=` (--prior)."
            )
        entry = method or Window()
        # An order left open is chosen among those that are cheap.
        usual = None if entry.enumerates or isinstance(entry, Faults) else 2
        checked_order(self.source, entry.name, order or usual)
        if entry.reads_table:
            require_table_memory(n_bits, order or 2)
