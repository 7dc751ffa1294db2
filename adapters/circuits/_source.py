"""A quantum circuit as a source of cumulants."""

import functools
from collections.abc import Sequence
from math import comb
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from cumsample import CumulantSource, InputError
from cumsample.toolkit import (
    MAX_EXACT_BITS,
    MAX_WINDOW,
    Array,
    Flags,
    Floats,
    Indices,
    all_subsets,
    checked_subsets,
    digest,
    one_of,
    unrank,
    whole_number,
)

from ._analysis.conserved import is_clifford
from ._analysis.interactions import Profile, structural_correlations
from ._correlators.one_layer import SAMPLED_NAME
from ._correlators.planner import ENGINES, Correlators, check_duration
from ._parsing.gates import Gate, PauliError, Phase, Program, Single, fused
from ._parsing.instructions import read_program
from ._parsing.layers import path_sum
from ._parsing.pathsum import PathSum, structure, uncollected
from ._readout import Readout, checked_rates, checked_readout
from .noise import NoisyCircuit, read_noise
from .noise._correlators import MAX_STATE_QUBITS
from .noise._placement import with_errors

DEFAULT_DRAWS = 1 << 14
#: The longest wait, by a count of operations, for a distribution that is enumerated.
FEW_SECONDS = 15.0
# The wait may be longer where the only other way is a twirl that changes the outcomes.
_UNTWIRLED_SECONDS = 90.0
_UNPRICED_SUBSETS, _QUICK_SECONDS = 100, 2.0
_MAX_READOUT_TERMS = 1 << 16
_MAX_DRAWS = 1 << 22
# A state with such bonds, like GHZ or W, has no high orders of its own.
_SIMPLE_BOND = 4
# Past both of these, `paths` takes most of a minute to prepare, and draws a few shots a second.
_MANY_TERMS, _MANY_TERMS_PER_QUBIT = 20_000, 50
# The time that a table spends on a subset before any engine runs.
_SECONDS_PER_SUBSET = 3e-7


class CircuitSource(CumulantSource):
    """The distribution of the outcomes of a Qiskit circuit.

    Bit i is classical bit i. A circuit without measurements has every qubit measured.
    Mid-circuit measurements, resets, `if_test` and `switch` are emulated by deferring each
    measurement to the end, which takes one more qubit for each.

    Parameters
    ----------
    circuit : qiskit.QuantumCircuit
        A circuit whose parameters are all bound.
    readout_error : float or array_like, default 0
        The probability that a bit is misread: one rate, one for each bit, or rows
        ``[[P(1 given 0), P(0 given 1)]]``, either one row or one for each bit. It acts last,
        but before any condition that reads the bit.
    depolarizing : float or array_like, default 0
        The probability that a qubit is fully mixed just before it is measured: one rate,
        or one for each qubit.
    engine : str, default "auto"
        How correlators are computed: "closed-form", "monte-carlo", "statevector",
        "tensor-network" or "mps". The default takes the cheapest for each light cone. The closed
        form and Monte Carlo take one layer of diagonal gates, a state vector takes a cone of 26
        qubits, and a tensor network takes arrays of 2^26 entries. Monte Carlo is used only where
        the exact engines are slow.
    draws : int, default 16384
        The number of samples in a Monte Carlo estimate of a correlator.
    noise : optional
        The noise of the gates: a backend, a `Target` or an Aer `NoiseModel` that the circuit has
        been transpiled for, or anything else that `noise.read_noise` takes.
    twirl : bool, default False
        Whether `noise` stands for its Pauli twirl, as under randomised compiling. Otherwise its
        channels act as given, and a method that has to twirl them warns if that matters.

    Raises
    ------
    InputError
        If the circuit has unbound parameters, a loop, or a gate that the noise model cannot run.
    LimitError
        If the circuit has too many gates, or over 4,096 qubits or bits.

    Examples
    --------
    >>> from qiskit import QuantumCircuit
    >>> from cumsample.adapters.circuits import CircuitSource
    >>> bell = QuantumCircuit(2)
    >>> _ = bell.h(0), bell.cx(0, 1)
    >>> CircuitSource(bell, readout_error=0.1).marginal([0, 1]).round(2)
    array([0.41, 0.09, 0.09, 0.41])
    """

    # The gates before their swaps were undone, and the wires that are measured.
    _written: tuple[list[Gate], list[int]] | None = None
    _is_dynamic = False

    @uncollected()
    def __init__(
        self,
        circuit: Any,
        *,
        readout_error: ArrayLike = 0.0,
        depolarizing: ArrayLike = 0.0,
        engine: str = "auto",
        draws: int = DEFAULT_DRAWS,
        noise: Any = None,
        twirl: bool = False,
    ) -> None:
        engine = one_of(engine, "engine", ENGINES)
        draws = whole_number(draws, "draws", 1, _MAX_DRAWS)
        program = read_program(circuit, with_steps=noise is not None)
        noise = None if noise is None else read_noise(noise)
        errors, mixing = checked_rates(
            readout_error, depolarizing, len(program.readout), program.n_qubits
        )
        # Where the circuit goes on after a measurement, these errors change what follows.
        is_fed_back = np.isin(np.arange(len(errors)), list(program.fed_back))
        early = mixing * bool(program.owners or program.fed_back)
        if noise is None and (errors[is_fed_back].any() or early.any()):
            program, noise = read_program(circuit), read_noise((0, 0))
        noisy = None
        if noise is not None:
            noisy = with_errors(program, noise, errors, early, bool(twirl))
            ideal = fused([gate for gate in noisy.gates if not isinstance(gate, PauliError)])
            program = attrs.evolve(noisy, gates=list(ideal))
        late = (mixing - early)[list(program.owners) or slice(None)]
        measured, readout = checked_readout(
            program.readout, program.n_wires, errors * ~is_fed_back[:, None], late
        )
        self.has_measurements, self.reading_caveats = program.has_measurements, program.caveats
        defining: tuple[object, ...]
        defining = (*_defining_data(program), *attrs.astuple(readout, recurse=False), engine, draws)
        self.noise = None if noisy is None else NoisyCircuit(noisy, measured, noise)
        if self.noise is not None:
            if engine != "auto":
                raise InputError(f"The {engine} engine takes no noise between gates. Leave it out.")
            readout, defining = self.noise.readout(readout), (*defining, self.noise.digest)
        self._hold(Correlators(path_sum(program, measured), engine, draws), readout, defining)
        self._written = program.gates, measured
        if noise is not None and not twirl:
            rates = {"readout_error": readout_error, "depolarizing": depolarizing}
            self._twirled_arguments = {"circuit": circuit, "noise": noise, "draws": draws, **rates}
        self._is_dynamic = len(program.owners) > program.n_qubits
        if engine != "auto":
            self.correlators.required_plan([self.correlators.widest])

    @classmethod
    def _of_form(
        cls,
        form: PathSum,
        readout_error: ArrayLike,
        depolarizing: ArrayLike,
        engine: str,
        draws: int,
    ) -> "CircuitSource":
        """The source of a path sum whose qubits are all measured, in their order."""
        engine = one_of(engine, "engine", ENGINES)
        draws = whole_number(draws, "draws", 1, _MAX_DRAWS)
        count, flat = form.n_qubits, form.flat
        readout = checked_readout(range(count), count, readout_error, depolarizing)[1]
        gates = np.array([gate for chain in form.chains for gate in chain])
        defining = [flat.qubits, flat.degrees, flat.angles.round(8) + 0.0, gates.round(8) + 0.0]
        source = object.__new__(cls)
        source.has_measurements, source.reading_caveats, source.noise = True, (), None
        defining += [*attrs.astuple(readout, recurse=False), engine, draws]
        source._hold(Correlators(form, engine, draws), readout, defining)
        if engine != "auto":
            source.correlators.required_plan([source.correlators.widest])
        return source

    def _hold(self, ideal: Correlators, readout: Readout, defining: Sequence[object]) -> None:
        self.correlators, self.form, self.readout = ideal, ideal.form, readout
        self.n_bits, self._hash = len(readout.qubits), digest(*defining)
        self._exact: NoisyCircuit | Correlators = self.noise or ideal

    def restricted(self, bits: Indices, *, alone: bool = False) -> "CircuitSource":
        """The source of some of the bits.

        Parameters
        ----------
        bits : ndarray of int
            The bits to keep. Bit p of the result is ``bits[p]``.
        alone : bool, default False
            Whether to drop every term that touches another qubit. That gives a smaller circuit
            with another distribution and no `noise`, and not the marginal.
        """
        qubits = self.readout.qubits_of(bits)
        form = self.form.induced(qubits or [0]) if alone else self.form.cone(qubits or [0])
        part = self._derived(form, self.readout.of_bits(bits), bits, alone)
        if self.noise is not None and qubits and not alone:
            part.noise = part._exact = self.noise._restricted(qubits)
        return part

    def in_one_layer(self) -> "CircuitSource":
        """The source of one of the repeated layers, on all the qubits and without `noise`."""
        return self._derived(self.form.in_one_layer(), self.readout, "one layer")

    def _derived(self, form: PathSum, readout: Readout, *defining: object) -> "CircuitSource":
        part = object.__new__(CircuitSource)
        part.has_measurements, part.reading_caveats, part.noise = True, (), None
        ideal = Correlators(form, self.correlators.engine, self.correlators.draws)
        part._hold(ideal, readout, (self._hash, *defining))
        return part

    @property
    def structure(self) -> str:
        """What the circuit was found to be, in words."""
        return structure(self.form)

    @property
    def strength(self) -> float:
        """A qubit's mean Σ sin² 2θ over its couplings, shrunk by noise at the measurements."""
        return self.profile.strength

    @property
    def engines(self) -> tuple[str, ...]:
        """The engines used so far, busiest first. Before any has run, that of the widest cone."""
        if self.noise is not None:
            return ()
        if used := self.correlators.used.most_common():
            return tuple(name for name, _ in used)
        return (plan.engine,) if (plan := self.correlators.widest_plan) else ()

    @property
    def standard_error(self) -> float:
        """A bound on the standard error of any moment so far: 0 unless Monte Carlo was used."""
        return self.correlators.draws**-0.5 if SAMPLED_NAME in self.engines else 0.0

    @property
    def caveats(self) -> tuple[str, ...]:
        caveats = (*self.reading_caveats, *self.engine_caveats())
        sizes = [len(bits) for bits in self._parts]
        # Small independent parts are enumerated one by one, and so lose no order.
        is_split = len(sizes) > 1 and max(sizes) <= MAX_WINDOW
        return caveats if is_split else (*caveats, *self.order_caveats())

    @property
    def max_marginal_bits(self) -> int:
        most = min(self.n_bits, MAX_EXACT_BITS)
        if self.noise is not None and most == self.n_bits > MAX_STATE_QUBITS:
            qubits = self.readout.qubits_of(np.arange(most))
            return most - bool(np.isinf(self.noise.marginal_seconds(qubits)))
        return most

    @functools.cached_property
    def is_listable(self) -> bool:
        """Whether the distribution of all the bits takes a few seconds at most."""
        if self.n_bits > MAX_EXACT_BITS:
            return False
        qubits = self.readout.qubits_of(np.arange(self.n_bits))
        if self.noise is not None:
            seconds = self.noise.marginal_seconds(qubits)
            return seconds <= FEW_SECONDS or (
                seconds <= _UNTWIRLED_SECONDS and bool(self.noise.twirling_caveats)
            )
        return self.correlators.marginal_seconds(qubits) <= FEW_SECONDS

    @functools.cached_property
    def is_clifford(self) -> bool:
        """Whether the gates make a stabiliser state, under any of the errors."""
        return (self.noise is None or self.noise.flips is not None) and is_clifford(self.form)

    @property
    def is_dense_iqp(self) -> bool:
        """Whether this is an IQP circuit with so many terms that `auto` leaves out slow methods."""
        is_dense = len(self.form.terms) > max(_MANY_TERMS, _MANY_TERMS_PER_QUBIT * self.n_bits)
        return is_dense and self.noise is None and self.correlators.iqp is not None

    def __repr__(self) -> str:
        engines = f"; by {', '.join(self.engines)}" if self.engines else ""
        noisy = ", under noise" * (self.noise is not None)
        return f"CircuitSource({self.n_bits} bits: {self.structure}{noisy}{engines})"

    def fingerprint(self) -> str:
        return self._hash

    def earlier_fingerprints(self) -> tuple[str, ...]:
        # Release 0.2 twirled all noise.
        arguments = getattr(self, "_twirled_arguments", None)
        return (CircuitSource(**arguments, twirl=True).fingerprint(),) if arguments else ()

    def moments(self, subsets: ArrayLike) -> Floats:
        rows = checked_subsets(subsets, self.n_bits)
        return self.readout.moments(rows, self._exact.moments)

    def cumulants(self, subsets: ArrayLike) -> Floats:
        rows = checked_subsets(subsets, self.n_bits)
        values, connected = np.zeros(len(rows)), self.connected(rows)
        if connected.any():
            if (count := int(connected.sum())) > _UNPRICED_SUBSETS:
                job = f"{count:,} cumulants of order {rows.shape[1]}"
                check_duration(self._seconds(rows[connected], count), job, announce=False)
            # Largest first: the marginal behind a moment also gives those of its parts.
            if self.noise is None and not self.correlators.batches(rows.shape[1]):
                self.moments(rows[connected])
            values[connected] = super().cumulants(rows[connected])
        return values

    def marginal(self, bits: Sequence[int]) -> Floats:
        bits = checked_subsets([bits], self.n_bits)[0].tolist()
        whole_number(len(bits), "The number of bits in a marginal", 1, MAX_EXACT_BITS)
        qubits = self.readout.qubits_of(bits)
        return self.readout.marginal(bits, self._exact.marginal(qubits))

    def fill_table(self, arrays: Sequence[Array]) -> None:
        check_duration(self._table_seconds(len(arrays)), f"A table to order {len(arrays)}")
        super().fill_table(arrays)

    def ties(self) -> Floats:
        # Deferred measurements hide which bits are neighbours, so their covariances are used.
        if self._is_dynamic and self.noise and self.table_seconds_or_never(2) <= _QUICK_SECONDS:
            pairs, squares = all_subsets(self.n_bits, 2), np.zeros((self.n_bits,) * 2)
            squares[tuple(pairs.T)] = self.cumulants(pairs).round(10) ** 2
            return squares + squares.T
        qubits, damping = self.readout.qubits, self.readout.damping
        strengths = structural_correlations(self.form)[np.ix_(qubits, qubits)]
        strengths *= np.outer(damping, damping) ** 2
        np.fill_diagonal(strengths, 0)
        return strengths

    def order_caveats(self) -> tuple[str, ...]:
        """A sentence, if an approximate method may be poor in ways that no pilot sees."""
        if not (caveats := self.profile.caveats()):
            return ()
        chain = self.correlators.chain
        return () if chain is not None and chain.bonds.max() <= _SIMPLE_BOND else caveats

    def engine_caveats(self) -> tuple[str, ...]:
        """A sentence, if some correlators are estimates, or are those of twirled noise."""
        if self.noise is not None and self.noise.has_twirled:
            return self.noise.twirling_caveats
        if not self.standard_error:
            return ()
        return (
            f"Some correlators are Monte Carlo estimates, with a standard error of at most "
            f"{self.standard_error:.2g}. Four times the draws would halve it.",
        )

    @functools.cached_property
    def profile(self) -> Profile:
        """The strength and the effective degree of the couplings between the qubits."""
        return Profile.of(self.form, self.readout.damping)

    @functools.cached_property
    def overlap(self) -> Flags:
        """Whether each pair of bits can be correlated."""
        qubits = self.readout.qubits
        return np.pad(self._exact.overlap, (0, 1))[np.ix_(qubits, qubits)]

    @functools.cached_property
    def _parts(self) -> list[Indices]:
        """The bits of each independent part."""
        from scipy.sparse.csgraph import connected_components

        labels = connected_components(self.overlap)[1]
        return np.split(np.argsort(labels, kind="stable"), np.bincount(labels).cumsum()[:-1])

    def connected(self, subsets: Indices) -> Flags:
        """Whether each subset can have a nonzero cumulant, judged by its light cones.

        Parameters
        ----------
        subsets : ndarray of int, shape (subsets, size)
            One subset of the bits in each row.
        """
        columns = subsets.T
        links = self.overlap[columns[:, None], columns[None, :]]
        reached = np.zeros(columns.shape, np.bool_)
        reached[0] = True
        for _ in range(len(columns) - 1):
            reached |= (links & reached).any(axis=1)
        return np.asarray(reached.all(axis=0))

    def moment_seconds(self, subsets: Indices) -> float:
        """The estimated time of some moments, in seconds: infinite if any is out of reach.

        Parameters
        ----------
        subsets : ndarray of int, shape (subsets, size)
            One subset of the bits in each row.
        """
        try:
            return self._seconds(subsets, len(subsets))
        except InputError:
            return np.inf

    def table_seconds_or_never(self, order: int) -> float:
        """The estimated time of a table of cumulants, in seconds: infinite if it is out of reach.

        Parameters
        ----------
        order : int
            The highest order in the table.
        """
        try:
            return self._table_seconds(order)
        except InputError:
            return np.inf

    def _table_seconds(self, order: int) -> float:
        seconds, generator = 0.0, np.random.default_rng(0)
        for size in range(1, min(order, self.n_bits) + 1):
            count = comb(self.n_bits, size)
            probes = unrank(generator.integers(count, size=min(count, 1 << 14)), self.n_bits, size)
            connected = probes[self.connected(probes)]
            seconds += count * size * _SECONDS_PER_SUBSET
            seconds += self._seconds(connected, count * len(connected) / len(probes))
        return seconds

    def _seconds(self, examples: Indices, count: float) -> float:
        errors = self.readout.errors[examples]
        # A biased readout error expands a moment into those of all its subsets.
        n_terms = 2.0 ** min(examples.shape[1], 99) * (errors[..., 0] != errors[..., 1]).any()
        if n_terms > _MAX_READOUT_TERMS:
            return np.inf
        few = examples[:: len(examples) // 4 + 1]
        cones = [qubits for bits in few if (qubits := self.readout.qubits_of(bits))]
        return float(self._exact.seconds(cones, count)) if cones else 0.0


def _defining_data(program: Program) -> tuple[object, ...]:
    """The gates, rounded so that the hash does not depend on the processor."""
    wires = [(type(gate).__name__, gate.wires) for gate in program.gates]
    matrices = np.array([gate.matrix for gate in program.gates if isinstance(gate, Single)])
    angles = np.array([gate.angle for gate in program.gates if isinstance(gate, Phase)])
    # Adding zero turns −0.0 into 0.0.
    return wires, matrices.round(8) + 0.0, angles.round(8) + 0.0, program.readout
