"""What is known about sampling a circuit."""

import functools
import math

import attrs
import numpy as np

from cumsample import Domain, InputError, Method, Model, cumulants
from cumsample.toolkit import (
    MAX_CHECKED_PAIRS,
    METHODS,
    Bits,
    Conserved,
    Figure,
    Floats,
    Indices,
    Offer,
    Part,
    Window,
    can_be_checked,
    dependence_matrix,
    drawing_sequence,
    require_memory,
    table_bytes,
)

from ._analysis.conserved import conserved
from ._analysis.energy import by_size, energies, energy_tolerance, exact_mean, hamiltonian
from ._builders import Ising
from ._checking import past_cones, proxies
from ._checking.subsets import SubsetChooser
from ._correlators.one_layer import SAMPLED_NAME
from ._methods.angle_mixture.method import AngleMixture, computed_figures
from ._methods.candidates import DEFAULT_WINDOW, likeliest_first
from ._methods.paths.method import Paths
from ._methods.paths.model import PathsModel
from ._methods.peps.method import Peps
from ._methods.stabiliser import Stabiliser
from ._methods.window import window_network
from ._parsing.pathsum import family, repeats_a_layer
from ._source import CircuitSource

_QUICK_SECONDS = 2.0
# With fewer pairs than this, or than there are bits, the check also looks at smaller circuits.
_ENOUGH_PAIRS = 20
# Past this degree, a sub-circuit holds few of a qubit's couplings.
_DENSE = 6
_MOST_TERM_SHOTS = 1 << 28
# Where the strongest pairs are correlated less than this, low orders tell little about the shots.
_FAINT = 0.1
_STRONG = (
    "This circuit entangles strongly, so an approximate method may lose high orders that no pilot "
    "can see."
)
_UNCHECKED = (
    "These shots are approximate, and too slow for a pilot, so nothing has checked them. Read "
    "`check()` of the same circuit with fewer layers."
)


class CircuitDomain(Domain):
    """Draws coupled qubits one after another, and checks the energy and what is conserved."""

    source_type = CircuitSource
    source: CircuitSource

    @property
    def n_shots(self) -> float:
        correlators = self.source.correlators
        plan = None if self.source.noise is not None else correlators.widest_plan
        return correlators.draws if plan and plan.engine == SAMPLED_NAME else math.inf

    def model(self, method: Method, order: int | None) -> Model:
        source = self.source
        if isinstance(method, Window) and source.noise is None:
            model = self._window_model(order)
        elif method.reads_table:
            model = self._table_model(method.name, method.resolve_order(source, order))
        else:
            order = method.resolve_order(source, order)
            made = method.prepare(source, order)
            fingerprint = source.fingerprint()
            model = (
                made if isinstance(made, Model) else Model(method.name, order, made, fingerprint)
            )
        caveats = source.reading_caveats + model.caveats
        if method.cumulant_order(model.order) > 1 or method.enumerates:
            caveats += source.engine_caveats()
        is_twirled = isinstance(method, Paths | Stabiliser) and not self._is_pauli
        if is_twirled and source.noise is not None:
            caveats += source.noise.twirling_caveats
        if not self._is_exact(method, model):
            # The tensor network measures its own error at every order.
            if source.profile.is_strong and not isinstance(method, Peps) and self._is_pilot_blind:
                caveats += source.order_caveats()
            if not can_be_checked(model):
                caveats += (_UNCHECKED,)
        details = {"structure": source.structure, "engines": list(source.engines)}
        exact = {"exact": True} if method.is_exact else {}
        exact = {"exact": False} if is_twirled else exact
        caveats = tuple(dict.fromkeys(caveats))
        return attrs.evolve(model, caveats=caveats, details=model.details | details | exact)

    def offers(self, offers: list[Offer]) -> list[Offer]:
        return likeliest_first(self.source, offers)

    def parts(self) -> list[Part]:
        is_noisy_clifford = self.source.noise is not None and self.source.is_clifford
        if len(self._parts) == 1 or (is_noisy_clifford and self._is_pauli):
            return []
        # The angle mixture draws lone qubits at no cost, and copying the rest would take seconds.
        if self.source.is_dense_iqp and sum(len(bits) > 1 for bits in self._parts) == 1:
            return []
        return [Part(bits, self.source.restricted(bits)) for bits in self._parts]

    def conserved(self) -> list[Conserved]:
        source = self.source
        return conserved(source.form, source.readout, has_gate_noise=source.noise is not None)

    def covariance(self) -> Floats | None:
        iqp = None if self.source.noise else self.source.correlators.iqp
        if iqp is None or iqp.products is None or iqp.pair_moments is None:
            return None
        means = iqp.products.means
        return self.source.readout.covariance(means, iqp.pair_moments - np.outer(means, means)) / 4

    def parity(self, bits: Indices) -> float | None:
        source, readout = self.source, self.source.readout
        iqp = None if source.noise else source.correlators.iqp
        is_whole = sorted(readout.qubits[bits]) == list(range(source.form.n_qubits))
        is_unbiased = not np.diff(readout.errors[bits]).any()
        if iqp is None or not is_whole or not is_unbiased or (source.form.flat.degrees % 2).any():
            # Pricing a wide parity takes a search, so only enumeration gives the total's.
            is_quick = len(bits) <= source.max_marginal_bits and source.is_listable
            return float(source.moments([bits])[0]) if is_quick else None
        # Terms of even degree commute with the parity of all the qubits.
        return float(np.cos(2 * iqp.fields).prod() * readout.damping[bits].prod())

    def subsets(self, size: int, most: int) -> Indices:
        return self._chooser.subsets(size, most)

    def moment_seconds(self, subsets: Indices) -> float:
        return past_cones.named_seconds(self.source, subsets)

    def moments(self, subsets: Indices) -> Floats:
        return past_cones.named_moments(self.source, subsets)

    def figures(self, outcomes: Bits) -> list[Figure]:
        terms, expected = self._known_energy
        if not terms:
            return []
        found = energies(terms, outcomes[: max(1024, _MOST_TERM_SHOTS // len(terms))])
        noise = found.std() * math.sqrt(1 / len(found) + 1 / self.n_shots)
        whole = len(self._hamiltonian)
        name = "energy" if len(terms) == whole else f"energy of {len(terms)} of {whole:,} terms"
        return [Figure(name, found.mean(), expected, noise, energy_tolerance(terms, expected))]

    def model_figures(self, model: Model, outcomes: Bits) -> list[Figure]:
        if model.method == AngleMixture.name:
            return computed_figures(model)
        if METHODS[model.method].is_exact or METHODS[model.method].enumerates:
            return []
        figures = past_cones.parity_figures(self._wide_parities, outcomes)
        is_network = model.method == Peps.name
        figures += past_cones.convergence_figures(model) if is_network else []
        if not self._is_out_of_reach:
            return figures
        known = past_cones.network_low_orders(self.source, is_network)
        figures += past_cones.network_figures(known, outcomes)
        if known or not isinstance(model.payload, PathsModel):
            return figures
        figures += proxies.at_next_order(self.source, model, self._hamiltonian, outcomes)
        if self.source.form.n_qubits > proxies.QUBITS:
            figures += proxies.in_sub_circuit(self.source, model)
            form = self.source.form
            if form.depth > 1 and self.source.profile.degree > _DENSE and repeats_a_layer(form):
                figures += proxies.in_one_layer(self.source, model)
        return figures

    def unchecked(self) -> tuple[str, ...]:
        notes = [] if self.source.noise is None else [self.source.noise.description]
        notes += [_STRONG] * self.source.profile.is_strong
        if self._is_out_of_reach:
            n_rates = len(self.subsets(1, self.source.n_bits))
            ideal = " noiseless" * (self.source.noise is not None)
            notes.append(
                f"Most of this circuit's exact correlators are out of reach: only {n_rates} of its "
                f"{self.source.n_bits:,} rates and {self._n_pairs} pairs could be checked. Any "
                f"statistics of a{ideal} sub-circuit or single layer, or against the next order or "
                "a tensor network, are evidence and no proof."
            )
        return tuple(notes)

    @property
    def _is_pauli(self) -> bool:
        """Whether twirling changes none of the errors between the gates."""
        return self.source.noise is None or self.source.noise.is_pauli

    @functools.cached_property
    def _chooser(self) -> SubsetChooser:
        return SubsetChooser(self.source)

    @functools.cached_property
    def _wide_parities(self) -> list[tuple[Indices, float, float]]:
        return past_cones.wide_parities(self.source)

    @functools.cached_property
    def _n_pairs(self) -> int:
        return len(self.subsets(2, self.source.n_bits**2))

    @property
    def _is_out_of_reach(self) -> bool:
        n_correlated = int(np.triu(self.source.overlap, 1).sum())
        return self._n_pairs < min(_ENOUGH_PAIRS, n_correlated)

    @functools.cached_property
    def _is_pilot_blind(self) -> bool:
        """Whether the exact pairs are unknown, or all but vanish, as in a scrambled state."""
        source = self.source
        pairs = self.subsets(2, MAX_CHECKED_PAIRS)
        if not len(pairs) or self._is_out_of_reach:
            return True
        try:
            covariances = source.cumulants(pairs)
            variances = 1 - source.moments(pairs.reshape(-1, 1)).reshape(-1, 2) ** 2
        except InputError:
            return True
        squares = covariances**2 / np.maximum(variances.prod(axis=1), 1e-12)
        return bool(np.sort(squares)[-source.n_bits :].mean() < _FAINT**2)

    @functools.cached_property
    def _hamiltonian(self) -> Ising:
        """What a QAOA circuit minimises, on its bits."""
        if family(self.source.form) != "QAOA":
            return {}
        bit_of = {qubit: bit for bit, qubit in enumerate(self.source.readout.qubits.tolist())}
        terms = hamiltonian(self.source.form)
        return {tuple(bit_of[qubit] for qubit in term): weight for term, weight in terms.items()}

    @functools.cached_property
    def _known_energy(self) -> tuple[Ising, float]:
        """The terms whose exact means are quick, and their sum."""
        terms: Ising = {}
        for rows, _ in by_size(self._hamiltonian):
            known = self._chooser.affordable(np.random.default_rng(0).permutation(rows))
            terms |= {term: self._hamiltonian[term] for term in map(tuple, known.tolist())}
        mean = exact_mean(terms, self.source.moments)
        # The gates do not tell H from −H, and it is the lower energy that people seek.
        return {term: -np.sign(mean or -1) * weight for term, weight in terms.items()}, -abs(mean)

    @property
    def _parts(self) -> list[Indices]:
        return self.source._parts

    def _is_exact(self, method: Method, model: Model) -> bool:
        whole = isinstance(method, Window) and model.order >= max(map(len, self._parts))
        return whole or method.is_exact or bool(model.details.get("exact"))

    def _table_model(self, method: str, order: int) -> Model:
        """Truncation loses less when correlated bits are drawn one after another."""
        job = f"Putting a table of order {order} in drawing order"
        cure = f"Use order {order - 1}, or leave the method to `auto`."
        require_memory(2 * table_bytes(self.source.n_bits, order), job, cure)
        sequence = drawing_sequence(self.source.ties())
        table = cumulants(self.source, order).permuted(sequence)
        return Model(method, order, table, self.source.fingerprint(), draw_order=sequence)

    def _window_model(self, order: int | None) -> Model:
        source = self.source
        strengths = source.ties()
        if source.table_seconds_or_never(3) <= _QUICK_SECONDS:
            # Exact correlations add what the graph cannot show, such as a cancellation.
            measured = dependence_matrix(cumulants(source, 3)).round(10)
            strengths = strengths + measured * (strengths.sum() / max(measured.sum(), 1e-6))
        network = window_network(
            source.correlators, source.readout, strengths, order or DEFAULT_WINDOW, order or 2
        )
        order = order or int(network.n_parents.max()) + 1
        return Model(Window.name, order, network, source.fingerprint())
