"""What is known about sampling a device's shots: every model is a fit."""

import functools
from weakref import WeakKeyDictionary

import attrs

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
from ._error_model.fit import fit_faults
from ._error_model.method import Faults
from ._error_model.model import FaultModel
from ._source import EmpiricalSource

# A fit compares every pair of bits several times.
MAX_FITTED_BITS = 4096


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

    def model(self, method: Method, order: int | None) -> Model:
        if isinstance(method, Faults):
            return self._fit(method, None)
        if method.reads_table or method.enumerates or isinstance(method, Window):
            return self._fit(method, order)
        return super().model(method, order)

    def chosen(self, order: int | None) -> Model:
        if not self.source.n_observables or order is not None:
            return self._fit(None, order)
        reason = "it keeps the logical error rate of the observables."
        return attrs.evolve(self._fit(Faults(), None), reason=reason)

    def offers(self, offers: list[Offer]) -> list[Offer]:
        """The chosen network is the likeliest, so only a fit of another kind might do better."""
        return [one for one in offers if method_named(one.method).reads_table and one.order == 3][
            :1
        ]

    def observed_shots(self) -> Bits:
        return self._fits.study.unweighted

    def figures(self, outcomes: Bits) -> list[Figure]:
        source = self.source
        if not source.n_observables and source.n_bits <= MAX_FITTED_BITS:
            study = self._fits.study
            return collective_statistics(study, outcomes) + study.unseen.statistics(outcomes)
        n_detectors = source.n_bits - source.n_observables
        histogram = source.shots.histograms([range(n_detectors)])[0]
        return weight_statistics(histogram, outcomes[:, :n_detectors], range(n_detectors))

    def _fit(self, method: Method | None, order: int | None) -> Model:
        """The fit of `method`, or of the best Bayesian network if that is None."""
        fits, key = self._fits, (None if method is None else method.name, order)
        if key not in fits.models:
            self._check_job(method, order)
            with using_threads():
                if isinstance(method, Faults):
                    model = fit_faults(fits.shots, self.source.n_observables)
                else:
                    model = fit_model(fits.study, method, order)
                caveats = [*model.caveats, *self._of_observables(model)]
            fits.models[key] = attrs.evolve(model, caveats=caveats)
        return fits.models[key]

    def _of_observables(self, model: Model) -> list[str]:
        """Doubts about a decoder's errors, which only the faults method keeps."""
        if method_named(model.method).enumerates:
            return []
        if self.source.n_observables:
            lost = f"{model.method} does not keep the logical error rate. Use the faults method."
            return [] if isinstance(model.payload, FaultModel) else [lost]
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
        if n_bits > MAX_FITTED_BITS:
            raise LimitError(
                f"{self.source.shots.stream.name}: a shot has {n_bits:,} bits, and a fit takes at "
                f"most {MAX_FITTED_BITS:,}. Check that a row is a shot, or fit fewer bits."
            )
        entry = method or Window()
        # An order left open is chosen among those that are cheap.
        usual = None if entry.enumerates or isinstance(entry, Faults) else 2
        checked_order(self.source, entry.name, order or usual)
        if entry.reads_table:
            require_table_memory(n_bits, order or 2)
