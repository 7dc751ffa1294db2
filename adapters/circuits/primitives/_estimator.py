"""A Qiskit estimator primitive, for diagonal observables."""

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit import ClassicalRegister
from qiskit.primitives import BaseEstimatorV2, DataBin, PrimitiveJob, PrimitiveResult, PubResult
from qiskit.primitives.containers.estimator_pub import EstimatorPub

from cumsample import AccuracyWarning, InputError, LimitError
from cumsample.toolkit import number_array, using_threads, whole_number

from .._analysis.energy import by_size, energies
from .._builders import Ising
from .._source import CircuitSource
from ._base import Emulating, RecordDict
from ._method_cache import Choices

DEFAULT_PRECISION = 1 / 64
# Exact correlators that would take longer, by a count of operations, give way to shots.
_EXACT_SECONDS = 60.0


class CumulantEstimator(Emulating, BaseEstimatorV2):  # type: ignore[misc]
    """A `BaseEstimatorV2` for sums of products of Z.

    A value is exact, with a standard error of 0, where the correlators are within reach. Otherwise
    it is the mean of 1 / precision² shots. Final measurements are ignored, as Qiskit Runtime does.
    """

    def __init__(
        self,
        mode: Any = None,
        options: Any = None,
        *,
        default_precision: float | None = None,
        seed: int | None = None,
        method: str = "auto",
        order: int | None = None,
        backend: str = "auto",
        threads: int | None = None,
        readout_error: ArrayLike = 0.0,
        depolarizing: ArrayLike = 0.0,
        noise: Any = None,
    ) -> None:
        choices = Choices(method, order, backend, threads)
        super().__init__(mode, options, seed, choices, readout_error, depolarizing, noise)
        if default_precision is not None:
            self.options.default_precision = default_precision
        self._default_precision()

    def run(self, pubs: Iterable[Any], *, precision: float | None = None) -> Any:
        """Start a job. Its result has `evs` and `stds` for each PUB."""
        precision = self._default_precision() if precision is None else _checked(precision)
        try:
            coerced = [EstimatorPub.coerce(pub, precision) for pub in pubs]
        except (TypeError, ValueError) as error:
            raise InputError(f"`run` takes a list of estimator PUBs: {error}") from error
        sums = [[_ising(one) for one in pub.observables.ravel().tolist()] for pub in coerced]
        job = PrimitiveJob(self._run, coerced, sums, self._run_seed())
        job._submit()
        return job

    def _default_precision(self) -> float:
        if (shots := self.options.default_shots) is not None:
            return float(whole_number(shots, "default_shots", least=1) ** -0.5)
        precision = self.options.default_precision
        return DEFAULT_PRECISION if precision is None else _checked(precision)

    def _run(self, pubs: Sequence[Any], sums: Sequence[list[Ising]], seed: int) -> Any:
        results, first_shot = [], 0
        for pub, observables in zip(pubs, sums, strict=True):
            shots = max(2, math.ceil((pub.precision or DEFAULT_PRECISION) ** -2 - 1e-6))
            results.append(self._run_pub(pub, observables, shots, seed, first_shot))
            first_shot += pub.parameter_values.size * shots
        return PrimitiveResult(results, metadata={"version": 2})

    def _run_pub(
        self, pub: Any, observables: list[Ising], shots: int, seed: int, first_shot: int
    ) -> Any:
        qubits = sorted({qubit for terms in observables for term in terms for qubit in term}) or [0]
        circuit = pub.circuit.remove_final_measurements(inplace=False)
        bit_of = {qubit: circuit.num_clbits + place for place, qubit in enumerate(qubits)}
        circuit.add_register(register := ClassicalRegister(len(qubits)))
        circuit.measure(qubits, register)
        errors = number_array(self._readout_error, "readout_error")
        if errors.shape[:1] == (circuit.num_qubits,):
            errors = errors[[0] * (circuit.num_clbits - len(qubits)) + qubits]
        sums = [{tuple(map(bit_of.__getitem__, t)): w for t, w in s.items()} for s in observables]
        values = pub.parameter_values
        bound, which = np.broadcast_arrays(
            np.arange(values.size).reshape(values.shape),
            np.arange(len(sums)).reshape(pub.observables.shape),
        )
        evs, stds, records = np.zeros(pub.shape), np.zeros(pub.shape), []
        for number, place in enumerate(np.ndindex(values.shape)):
            source = self._source(values.bind(circuit, place), errors)
            wanted = [sums[index] for index in which[bound == number].tolist()]
            with using_threads(self._choices.threads):
                found = _exact(source, wanted)
            if found is None:
                sampler = self._choices.sampler(source)
                samples = sampler.sample(shots, seed, first_shot=first_shot + number * shots)
                each = [energies(terms, samples.bits) for terms in wanted]
                found = [(one.mean(), one.std(ddof=1) / math.sqrt(shots)) for one in each]
                records.append(RecordDict(samples.record))
            evs[bound == number], stds[bound == number] = np.reshape(found, (-1, 2)).T
        metadata = {
            "target_precision": pub.precision,
            "shots": shots if records else 0,
            "circuit_metadata": pub.circuit.metadata,
            "records": records,
        }
        return PubResult(DataBin(evs=evs, stds=stds, shape=pub.shape), metadata=metadata)


def _checked(precision: Any) -> float:
    value = number_array(precision, "The precision")
    if value.ndim or value < 0:
        raise InputError(f"The precision is one number, 0 or more, not {precision!r}.")
    return float(value)


def _ising(observable: Mapping[str, float]) -> Ising:
    terms = {}
    for label, weight in observable.items():
        if stray := set(label) - set("IZ"):
            raise InputError(
                f"An observable has a term with {min(stray)}, and only I and Z are taken. Append "
                "gates that turn that basis to Z, such as h for X, and ask for Z there."
            )
        terms[tuple(q for q, letter in enumerate(reversed(label)) if letter == "Z")] = float(weight)
    return terms


def _exact(source: CircuitSource, sums: list[Ising]) -> list[tuple[float, float]] | None:
    """Each sum's mean and a bound on its error, unless the correlators are out of reach."""
    groups = [rows for rows, _ in by_size({term: 1.0 for terms in sums for term in terms})]
    # One state vector serves every group.
    whole = source.correlators.whole_seconds if source.noise is None else math.inf
    if whole > _EXACT_SECONDS and sum(map(source.moment_seconds, groups)) > _EXACT_SECONDS:
        return None
    moments: dict[tuple[int, ...], float] = {(): 1.0}
    try:
        for rows in reversed(groups):
            moments.update(zip(map(tuple, rows.tolist()), source.moments(rows), strict=True))
    except LimitError:
        return None
    for caveat in source.reading_caveats:
        warnings.warn(caveat, AccuracyWarning, stacklevel=2)
    return [
        (
            sum(weight * moments[term] for term, weight in terms.items()),
            source.standard_error * sum(abs(weight) for term, weight in terms.items() if term),
        )
        for terms in sums
    ]
