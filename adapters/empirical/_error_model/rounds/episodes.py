"""Episodes that a device may have, and what each adds to the summed rate of a shape."""

import itertools
from collections.abc import Iterator

import attrs
import numpy as np
from scipy.sparse import csc_array, csr_array
from scipy.spatial.distance import cdist

from cumsample.toolkit import Array, Flags, Floats, Indices
from cumsample.toolkit.jit import compiled

from ..model import NONE
from ..moments import inclusion_signs
from . import layout
from .model import Episodes, Mechanisms
from .sums import Pooled

MEASURE_QUBIT, DATA_QUBIT, BURST = range(3)
#: A fit mixes episodes with these probabilities of lasting another round.
SURVIVALS, BURST_SURVIVALS = np.array([0, 0.55, 0.78, 0.9]), np.array([0, 0.7])
#: Up to this many sites, every pair of them is compared across several rounds.
MOST_SITES_ALL_PAIRS = 64
# While a measure qubit is leaked, the edges at its site may fire at this multiple of their rate.
_BOOST = 8.0
# While a data qubit is leaked, each neighbour's measurement may be wrong with this probability.
_CORRUPTED = 0.25
# The probability of an X error, and of a Z error, on each data qubit in a small noisy patch.
_DISTURBED = 0.15
# In distances between neighbouring stabilisers.
_BURST_RADII = (1.6, 2.2, 2.4, 3.3, np.inf)
_MOST_QUBITS_A_SITE = 3


def _episodes(
    lists: list[dict[int, float]], type_: int, spared: tuple[int, int] = (0, 0)
) -> Episodes:
    width = max(map(len, lists), default=1)
    members, probabilities = np.full((len(lists), width), NONE), np.zeros((len(lists), width))
    for row, each in enumerate(lists):
        members[row, : len(each)], probabilities[row, : len(each)] = list(each), list(each.values())
    types, zeros = np.full(len(lists), type_), np.zeros(len(lists))
    return Episodes(members, probabilities, np.tile(spared, (len(lists), 1)), types, zeros, zeros)


def splits(cells: frozenset[int]) -> Iterator[tuple[frozenset[int], frozenset[int]]]:
    """The ways to cut a set in two."""
    first, *others = sorted(cells)
    for size in range(len(others)):
        for some in itertools.combinations(others, size):
            yield (part := frozenset((first, *some))), cells - part


class Qubits:
    """The qubits that an error model implies, each as the mechanisms that randomise it.

    A measurement error flips one site in successive rounds. An error on an idle data qubit flips
    sites in one round, and its Y error is the sum of its X and Z errors.
    """

    def __init__(self, mechanisms: Mechanisms, rates: Floats) -> None:
        self._own, n_sites = mechanisms, mechanisms.n_sites
        usual = np.median(rates, axis=1)
        self._rates = usual
        self._cells = {
            int(m): frozenset(mechanisms.flipped[m].tolist()) - {NONE}
            for m in np.argsort(-usual, kind="stable")[: np.count_nonzero(usual)]
        }
        self.measurements: dict[int, int] = {}
        idle: dict[frozenset[int], int] = {}
        for m, cells in self._cells.items():
            if len(cells) > 1 and len({cell % n_sites for cell in cells}) == 1:
                self.measurements.setdefault(min(cells) % n_sites, m)
            elif 0 < len(cells) <= 8 and max(cells) < n_sites:
                idle.setdefault(cells, m)
        flags, triples = mechanisms.observables, []
        for cells, y in idle.items():
            for a, b in splits(cells):
                if a in idle and b in idle and flags[idle[a]] ^ flags[idle[b]] == flags[y]:
                    triples.append((idle[a], idle[b], y))
        paired = {m for triple in triples for m in triple}
        self.data: list[tuple[int, ...]] = [triple[:2] for triple in triples]
        self.data += [(m,) for m in idle.values() if m not in paired]
        self.data = self.data[: _MOST_QUBITS_A_SITE * n_sites]

    def sites(self, mechanisms: tuple[int, ...]) -> set[int]:
        return {cell % self._own.n_sites for m in mechanisms for cell in self._cells[m]}

    def leakage(self, spared: tuple[int, int]) -> Episodes:
        """Leakage that randomises one qubit. That of a data qubit has the `spared` rounds."""
        measure = _episodes([{m: 0.5} for m in self.measurements.values()], MEASURE_QUBIT)
        return measure + _episodes(
            [dict.fromkeys(qubit, 0.5) for qubit in self.data], DATA_QUBIT, spared
        )

    def spreading_leakage(self, spared: tuple[int, int]) -> Episodes:
        """Leakage that harms the qubit's neighbours too, and spells of more noise, local or not."""
        edges: dict[int, dict[int, float]] = {}
        for m, cells in self._cells.items():
            for site in self.sites((m,)) if len(cells) <= 2 else ():
                edges.setdefault(site, {})[m] = float(-np.expm1(-2 * _BOOST * self._rates[m]) / 2)
        # The measurement error comes first, and names the site.
        measure = [
            {m: 0.5} | edges.get(site, {}) | {m: 0.5} for site, m in self.measurements.items()
        ]
        data, spells = [], []
        sites = {qubit: self.sites(qubit) for qubit in self.data}
        for qubit, own in sites.items():
            near = [self.measurements[site] for site in sorted(own) if site in self.measurements]
            data.append(dict.fromkeys(near, _CORRUPTED) | dict.fromkeys(qubit, 0.5))
            around = [
                m for other in sites if len(sites[other] & own) >= min(2, len(own)) for m in other
            ]
            spells.append(dict.fromkeys(around, _DISTURBED))
        if self._own.n_sites <= MOST_SITES_ALL_PAIRS:
            small = [m for m, cells in self._cells.items() if 0 < len(cells) <= 2]
            spells.append({m: min(0.5, self._rates[m]) for m in small})
        # Gates cause these, and the first detectors compare with the state before any gate.
        later = _episodes(data, DATA_QUBIT, (1, spared[1])) + _episodes(
            spells, BURST, (1, spared[1])
        )
        return _episodes(measure, MEASURE_QUBIT) + later

    def bursts(self, spared: tuple[int, int]) -> Episodes:
        """Patches of the chip, of several sizes, in which every data qubit is depolarised."""
        positions, sites = self._own.positions, [sorted(self.sites(qubit)) for qubit in self.data]
        if not sites or not 2 < len(positions) <= MOST_SITES_ALL_PAIRS:
            return Episodes()
        spacing = np.median(np.sort(cdist(positions, positions), axis=1)[:, 1]).clip(1e-9)
        most = max(map(len, sites))
        centres = np.vstack(
            [positions, *(positions[own].mean(axis=0) for own in sites if len(own) == most)]
        )
        patches = {
            tuple(
                m
                for qubit, own in zip(self.data, sites, strict=True)
                if inside[own].all()
                for m in qubit
            ): None
            for radius in _BURST_RADII
            for inside in cdist(centres, positions) < radius * spacing
        }
        lists = [dict.fromkeys(patch, 0.5) for patch in patches if patch]
        return _episodes(lists, BURST, spared)

    def signatures(self) -> Indices:
        """Shapes of three and four cells, rounds apart, that tell which qubit has leaked."""
        n_sites, found = self._own.n_sites, []
        for m in [*self.measurements.values(), *{m: None for qubit in self.data for m in qubit}]:
            cells = sorted(self._cells[m])
            for lag in 2 + max(cells) // n_sites + np.arange(2):
                later = [cell + lag * n_sites for cell in cells]
                found += [cells + later, cells + later[:1], cells[-1:] + later]
        found += [[site + lag * n_sites for lag in (0, 2, 4)] for site in self.measurements]
        rows = [cells + [NONE] * (4 - len(cells)) for cells in found if 2 < len(cells) <= 4]
        return layout.as_shapes(np.array(rows, np.int64).reshape(-1, 4), n_sites)[0]


def with_lifetimes(kinds: Episodes, survivals: Floats) -> Episodes:
    """Each kind with each of the survivals."""
    repeated = kinds[np.repeat(np.arange(len(kinds)), len(survivals))]
    return attrs.evolve(repeated, survivals=np.tile(survivals, len(kinds)))


def touched_sites(kinds: Episodes, mechanisms: Mechanisms) -> csr_array:
    """Whether each kind can flip each site."""
    cells = np.where(kinds.members[:, :, None] == NONE, NONE, mechanisms.flipped[kinds.members])
    return sites_of(
        cells.reshape(len(kinds), kinds.members.shape[1] * cells.shape[2]), mechanisms.n_sites
    )


def sites_of(cells: Indices, n_sites: int) -> csr_array:
    """Whether each row of cells holds each site."""
    rows, places = np.nonzero(cells != NONE)
    entries = np.ones(len(rows)), (rows, cells[rows, places] % n_sites)
    return csr_array(csr_array(entries, (len(cells), n_sites)) > 0, dtype=np.int64)


def effects(
    kinds: Episodes, survivals: Floats, mechanisms: Mechanisms, exists: Flags, pooled: Pooled
) -> csc_array:
    """What each of `with_lifetimes(kinds, survivals)` adds to each group's sum, at a unit rate."""
    if not len(kinds):
        return csc_array((len(pooled), 0))
    sites = sites_of(pooled.shapes, mechanisms.n_sites)[pooled.owners]
    shared = (sites @ touched_sites(kinds, mechanisms).T).tocoo()
    groups, which = (a[shared.data == sites.sum(axis=1)[shared.row]] for a in shared.coords)
    values = np.zeros((len(groups), len(survivals)))
    _add_effects(
        np.column_stack([groups, which]).astype(np.int64),
        pooled.shapes[pooled.owners],
        *_sampled_rounds(pooled),
        kinds.members,
        kinds.probabilities,
        kinds.spared,
        np.ascontiguousarray(mechanisms.flipped),
        exists,
        mechanisms.n_sites,
        survivals,
        inclusion_signs(pooled.shapes.shape[1]),
        values,
    )
    columns = which[:, None] * len(survivals) + np.arange(len(survivals))
    real = abs(values) > 1e-9
    entries = values[real], (np.broadcast_to(groups[:, None], real.shape)[real], columns[real])
    return csc_array(entries, (len(pooled), len(kinds) * len(survivals)))


def _sampled_rounds(pooled: Pooled) -> tuple[Indices, Floats]:
    """A few rounds of each group, and the fraction of it that each stands for.

    Episodes build up smoothly, but the ends of a run are special.
    """
    places = np.flatnonzero(pooled.groups != NONE)
    order = np.argsort(pooled.groups.ravel()[places], kind="stable")
    sizes = pooled.sizes[:, None]
    inner = 2 + (sizes - 3).clip(0) * np.array([1, 3]) // 6
    edges = np.hstack([0 * sizes + [0, 1, 2], inner, sizes - 1, sizes])
    edges = np.maximum.accumulate(np.minimum(edges, sizes), axis=1)
    middles = np.minimum((edges[:, :-1] + edges[:, 1:]) // 2, sizes - 1)
    rounds = (places % pooled.groups.shape[1])[order]
    return rounds[np.cumsum(sizes)[:, None] - sizes + middles], np.diff(edges) / sizes


@compiled
def _add_effects(
    tasks: Indices,
    shapes: Indices,
    sampled: Indices,
    fractions: Floats,
    members: Indices,
    probabilities: Floats,
    spared: Indices,
    cells: Indices,
    exists: Flags,
    n_sites: int,
    survivals: Floats,
    signs: Floats,
    values: Floats,
) -> None:
    """Episodes at unit rate add Σ (1 − Π f) to −log⟨Z⟩, where f is ⟨Z⟩ in each round of one."""
    reach = cells.max() // n_sites
    masks: Array = np.zeros((shapes.max() // n_sites + reach + 1, members.shape[1]), np.int64)
    factors = np.ones(len(masks))
    for task in range(len(tasks)):
        group, kind = tasks[task, 0], tasks[task, 1]
        size, width = 0, 0
        length = shapes[group, 0] // n_sites + reach + 1
        masks[:length] = 0
        while width < members.shape[1] and members[kind, width] != NONE:
            width += 1
        while size < shapes.shape[1] and shapes[group, size] != NONE:
            for k in range(width):
                for cell in cells[members[kind, k]]:
                    if cell != NONE and (shapes[group, size] - cell) % n_sites == 0:
                        masks[(shapes[group, size] - cell) // n_sites + reach, k] |= 1 << size
            size += 1
        for part in range(1, 1 << size):
            weight = signs[part] * 2.0 ** (shapes.shape[1] - size) / 2
            for turn in range(sampled.shape[1]):
                start, portion = sampled[group, turn], weight * fractions[group, turn]
                if not portion:
                    continue
                age = start - reach - spared[kind, 0]
                first, end = (
                    max(0, -age),
                    min(length, exists.shape[1] - spared[kind, 1] + reach - start),
                )
                for step in range(first, end):
                    factors[step] = 1.0
                    for k in range(width):
                        odd = masks[step, k] & part
                        if (
                            odd
                            and signs[odd] > 0
                            and exists[members[kind, k], start + step - reach]
                        ):
                            factors[step] *= 1 - 2 * probabilities[kind, k]
                for column in range(len(survivals)):
                    survival = survivals[column]
                    alive = (1 - survival ** (age + first)) / (1 - survival)
                    for step in range(first, end):
                        alive = alive * survival + 1
                        values[task, column] += portion * alive * (1 - factors[step])
                        alive *= factors[step]
