"""A Qiskit estimator primitive."""

import math
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike
from qiskit.primitives import BaseEstimatorV2, DataBin, PrimitiveJob, PrimitiveResult, PubResult
from qiskit.primitives.containers.estimator_pub import EstimatorPub

from cumsample import AccuracyWarning, InputError, LimitError
from cumsample.toolkit import number_array, using_threads, whole_number

from .._analysis.energy import by_size
from .._methods.peps.estimates import estimates_of
from .._methods.peps.method import Peps
from .._source import CircuitSource
from ._base import Emulating, Job, RecordDict
from ._method_cache import Choices
from ._observables import Diagonal, Group, commuting_groups, product_mean, spin_product

DEFAULT_PRECISION = 1 / 64
# Exact correlators that would take longer, by a count of operations, give way to shots.
_EXACT_SECONDS = 60.0
# A larger change, as a fraction of the sum of an observable's weights, may understate the error.
_CONVERGED = 0.02


class CumulantEstimator(Emulating, BaseEstimatorV2):  # type: ignore[misc]
    """A Qiskit `BaseEstimatorV2` for sums of Pauli strings and projectors.

    The terms are sorted into groups that one choice of bases measures. A group's value is exact,
    with a standard error of 0, where its correlators are within reach. Past that, a noiseless
    circuit on a lattice gets it from the tensor network of `peps`, and `stds` holds the change from
    a coarser network. Otherwise it is the mean of 1 / precision² shots, whose check includes the
    observable. Final measurements are ignored, as on Qiskit Runtime, and a change of basis adds no
    noise.

    Parameters
    ----------
    mode : optional
        What a program for Qiskit Runtime passes. An `AerSimulator` lends its noise model. Another
        backend's errors are left out, with a warning, unless it is also given as `noise`.
    options : dict or Runtime's options, optional
        The defaults, the seeds and ``simulator.noise_model`` take effect. A setting that would
        change the result on Runtime, and is ignored here, gives a warning.
    default_precision : float, default 1/64
        The precision of a PUB that names none.
    seed : int, optional
        With a seed, every call of `run` draws the same shots for the same PUBs and method.
    method, order, backend, threads
        As for `cumsample.Sampler`.
    readout_error, depolarizing, noise, twirl
        As for `CircuitSource`. A list of readout errors has an entry for each qubit.

    Examples
    --------
    >>> from qiskit import QuantumCircuit
    >>> from cumsample.adapters.circuits import CumulantEstimator
    >>> bell = QuantumCircuit(2)
    >>> _ = bell.h(0), bell.cx(0, 1)
    >>> CumulantEstimator().run([(bell, ["XX", "YY", "ZZ"])]).result()[0].data.evs.round(6)
    array([ 1., -1.,  1.])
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
        twirl: bool = False,
    ) -> None:
        choices = Choices(method, order, backend, threads)
        super().__init__(mode, options, seed, choices, readout_error, depolarizing, noise, twirl)
        if default_precision is not None:
            self.options.default_precision = default_precision
        self._default_precision()

    def run(self, pubs: Iterable[Any], *, precision: float | None = None) -> Any:
        """Start a job, whose result has `evs` and `stds` for each PUB.

        Parameters
        ----------
        pubs : iterable
            Tuples of a circuit, its observables, its parameters' values and its precision.
        precision : float, optional
            The precision of each PUB that names none.

        Returns
        -------
        qiskit.primitives.PrimitiveJob
            In its result, ``metadata["records"]`` says how any shots were drawn.
        """
        precision = self._default_precision() if precision is None else _checked(precision)
        try:
            coerced = [EstimatorPub.coerce(pub, precision) for pub in pubs]
        except (TypeError, ValueError) as error:
            raise InputError(f"`run` takes a list of estimator PUBs: {error}") from error
        job = PrimitiveJob(self._run, coerced, self._job())
        job._submit()
        return job

    def _default_precision(self) -> float:
        if (shots := self.options.default_shots) is not None:
            return float(whole_number(shots, "default_shots", least=1) ** -0.5)
        precision = self.options.default_precision
        return DEFAULT_PRECISION if precision is None else _checked(precision)

    def _run(self, pubs: Sequence[Any], job: Job) -> Any:
        results, first_shot = [], 0
        for pub in pubs:
            shots = max(2, math.ceil((pub.precision or DEFAULT_PRECISION) ** -2 - 1e-6))
            groups = commuting_groups(pub.observables.ravel().tolist(), pub.circuit.num_qubits)
            results.append(self._run_pub(pub, groups, shots, job, first_shot))
            first_shot += len(groups) * pub.parameter_values.size * shots
        return PrimitiveResult(results, metadata={"version": 2})

    def _run_pub(self, pub: Any, groups: list[Group], shots: int, job: Job, first_shot: int) -> Any:
        bare, values = _without_final_measurements(pub.circuit), pub.parameter_values
        bound, which = np.broadcast_arrays(
            np.arange(values.size).reshape(values.shape),
            np.arange(pub.observables.size).reshape(pub.observables.shape),
        )
        evs, variances, records = np.zeros(pub.shape), np.zeros(pub.shape), []
        caveats: list[str] = []
        for number, place in enumerate(np.ndindex(values.shape)):
            circuit, chosen = values.bind(bare, place), bound == number
            for index, group in enumerate(groups):
                wanted = [group.diagonal(k, bare.num_clbits) for k in which[chosen].tolist()]
                if not any(one.terms or one.products for one in wanted):
                    continue
                source = _source(job, group.measuring(circuit))
                with using_threads(self._choices.threads):
                    found = _exact(source, wanted)
                    if found is None and self._choices.method in ("auto", Peps.name):
                        found = _by_network(source, wanted, caveats)
                if found is None:
                    first = first_shot + (index * values.size + number) * shots
                    preserve = [q for one in wanted if (q := one.quantity()) is not None]
                    bits, record = self._choices.draw(source, shots, job.seed, first, preserve)
                    each = [one.values(bits) for one in wanted]
                    found = [(one.mean(), one.std(ddof=1) / math.sqrt(shots)) for one in each]
                    records.append(RecordDict(record))
                else:
                    # `stds` already tells of Monte Carlo estimates, but not of a twirl.
                    is_noisy = source.noise is not None
                    caveats += source.reading_caveats + source.engine_caveats() * is_noisy
                means, errors = np.reshape(found, (-1, 2)).T
                evs[chosen] += means
                variances[chosen] += errors**2
        if caveats:
            warnings.warn(" ".join(dict.fromkeys(caveats)), AccuracyWarning, stacklevel=2)
        metadata = {
            "target_precision": pub.precision,
            "shots": shots if records else 0,
            "circuit_metadata": pub.circuit.metadata,
            "records": records,
        }
        stds = np.sqrt(variances, out=variances)
        return PubResult(DataBin(evs=evs, stds=stds, shape=pub.shape), metadata=metadata)


def _without_final_measurements(circuit: Any) -> Any:
    """Qiskit's own method also removes a qubit's last measurement when a condition reads it."""
    if not any(step.is_control_flow() and step.clbits for step in circuit.data):
        return circuit.remove_final_measurements(inplace=False)
    kept, used = [], set[Any]()
    for step in reversed(circuit.data):
        bits = (*step.qubits, *step.clbits)
        if step.name != "barrier" and not (step.name == "measure" and used.isdisjoint(bits)):
            kept.append(step)
            used.update(bits)
    bare = circuit.copy_empty_like()
    for step in reversed(kept):
        bare.append(step)
    return bare


def _source(job: Job, circuit: Any) -> CircuitSource:
    """The estimator's readout errors are listed by qubit, and a source's by bit."""
    errors = number_array(job.readout_error, "readout_error")
    if errors.shape[:1] == (circuit.num_qubits,):
        qubits = [0] * circuit.num_clbits
        for step in circuit.get_instructions("measure"):
            qubits[circuit.find_bit(step.clbits[0]).index] = circuit.find_bit(step.qubits[0]).index
        errors = errors[qubits]
    return attrs.evolve(job, readout_error=errors).source(circuit)


def _checked(precision: Any) -> float:
    value = number_array(precision, "The precision")
    if value.ndim or value < 0:
        raise InputError(f"The precision is one number, 0 or more, not {precision!r}.")
    return float(value)


def _by_network(
    source: CircuitSource, sums: list[Diagonal], caveats: list[str]
) -> list[tuple[float, float]] | None:
    """Each sum's mean and its error, if the tensor network is quick. Any doubt joins `caveats`."""
    groups = [rows for rows, _ in by_size({term: 1.0 for one in sums for term in one.terms})]
    engine = None if any(one.products for one in sums) else estimates_of(source)
    if engine is None or max(map(engine.seconds, groups), default=0) > 3 * _EXACT_SECONDS:
        return None
    moments: dict[tuple[int, ...], Any] = {(): (1.0, 1.0)}
    for rows in groups:
        moments.update(zip(map(tuple, rows.tolist()), np.c_[engine.moments(rows)], strict=True))
    found, worst = [], 0.0
    for one in sums:
        weights = np.array(list(one.terms.values()))
        fine, coarse = np.reshape([moments[term] for term in one.terms], (-1, 2)).T
        changes = weights * (fine - coarse)
        found.append(
            (float(weights @ fine), float(max(abs(changes.sum()), np.linalg.norm(changes))))
        )
        worst = max(worst, found[-1][1] / (sum(abs(w) for t, w in one.terms.items() if t) or 1))
    if worst > _CONVERGED or engine.is_scrambled:
        caveats.append(
            "The tensor network that gave these values has not converged, so their errors may be "
            "several times `stds`. Use fewer layers."
        )
    return found


def _exact(source: CircuitSource, sums: list[Diagonal]) -> list[tuple[float, float]] | None:
    """Each sum's mean and a bound on its error, unless the correlators are out of reach."""
    groups = [rows for rows, _ in by_size({term: 1.0 for one in sums for term in one.terms})]
    # One state vector serves every group.
    whole = source.correlators.whole_seconds if source.noise is None else math.inf
    seconds = [0.0 if whole <= _EXACT_SECONDS else source.moment_seconds(rows) for rows in groups]
    if sum(one for one in seconds if one < math.inf) > _EXACT_SECONDS:
        return None
    # A string that is too wide for a marginal may still be known from a matrix product state.
    wide = [rows for rows, one in zip(groups, seconds, strict=True) if one == math.inf]
    strings = {tuple(row): spin_product(row) for rows in wide for row in rows.tolist()}
    products = dict.fromkeys([*strings.values(), *(p for one in sums for p in one.products)], 0.0)
    moments: dict[tuple[int, ...], float] = {(): 1.0}
    try:
        for product in products:
            products[product] = product_mean(source, product, _EXACT_SECONDS / len(products))
            if math.isnan(products[product]):
                return None
        for rows, one in reversed(list(zip(groups, seconds, strict=True))):
            if one < math.inf:
                moments.update(zip(map(tuple, rows.tolist()), source.moments(rows), strict=True))
    except LimitError:
        return None
    moments |= {term: products[product] for term, product in strings.items()}
    return [
        (
            sum(weight * moments[term] for term, weight in one.terms.items())
            + sum(weight * products[product] for product, weight in one.products.items()),
            source.standard_error * sum(abs(weight) for term, weight in one.terms.items() if term),
        )
        for one in sums
    ]
