"""A Gaussian state and its detectors as a source, from each way of describing one."""

import math
import os
import warnings
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from cumsample import InputError
from cumsample.toolkit import Array, Floats, digest, one_of, using_threads, whole_number

from ._cumulants.detected import DetectedState
from ._io.graph_files import load_graph
from ._state.arguments import (
    MAX_ENTRY,
    Detection,
    Groups,
    check_size,
    checked_flag,
    real_number,
)
from ._state.covariance import (
    CONVENTIONS,
    ORDERINGS,
    checked_quadratures,
    covariance_state,
    from_complex,
)
from ._state.experiment import (
    MAX_SQUEEZING,
    checked_experiment,
    checked_extras,
    experiment_state,
    random_state,
    squeezing_caveats,
)
from ._state.gaussian import GaussianState
from ._state.graphs import MAX_PHOTONS, as_graph, graph_state


class GaussianSource(DetectedState):
    """Detectors on a Gaussian state. Bit i is 1 when detector i clicks.

    `cov` is the 2M × 2M covariance of the quadratures, ħ/2 times the identity for vacuum, and
    `means` their 2M means, both in the `ordering` "xxpp" or "xpxp". The `convention` "complex"
    takes the covariance of a and a† instead, and "husimi" the matrix Q.

    Every constructor describes the detectors alike. `groups` lists the modes that each watches; a
    number n means each n modes in a row. `dark_counts` is the probability of a false click, one
    number or one for each detector. If `resolving`, they count photons.
    """

    #: Each mode's node, for a source from a graph.
    nodes: list[Any] | None = None
    # What `transposed` needs of an experiment whose matrix is square.
    _square: tuple[Floats, Array, bool, dict[str, Array]] | None = None

    def __init__(
        self,
        cov: ArrayLike,
        means: ArrayLike | None = None,
        hbar: float = 2,
        ordering: str = "xxpp",
        groups: Groups = None,
        *,
        convention: str | None = None,
        dark_counts: ArrayLike = 0,
        resolving: bool = False,
    ) -> None:
        hbar = real_number(hbar, "ħ (hbar)", 1e-100, 1e100)
        one_of(ordering, "ordering", ORDERINGS)
        if (
            convention is not None
            and one_of(convention, "convention", CONVENTIONS) != "quadratures"
        ):
            cov, means = from_complex(cov, means, ordering, convention)
            hbar, ordering = 2.0, "xxpp"
        given, centre = checked_quadratures(cov, means, hbar, ordering)
        detectors = Detection.checked(len(given) // 2, groups, dark_counts, resolving)
        with using_threads():
            optics, caveats = covariance_state(given, centre, hbar, ordering, convention)
        self._adopt(detectors.seeing(optics), (given, centre, hbar, ordering), caveats)

    @classmethod
    def from_experiment(
        cls,
        squeezing: ArrayLike,
        transmission: ArrayLike,
        paired: bool | None = None,
        groups: Groups = None,
        *,
        rows: str = "inputs",
        phases: ArrayLike = 0,
        thermal: ArrayLike = 0,
        displacements: ArrayLike = 0,
        dark_counts: ArrayLike = 0,
        resolving: bool = False,
    ) -> Self:
        """Squeezers behind a lossy interferometer, whose `rows` are "inputs" or "outputs".

        If `paired`, the default, inputs 2k and 2k + 1 share a two-mode squeezer, listed as −r, +r
        or as one r. Otherwise each input has its own r, and a positive one squeezes x. A squeezer
        acts as r·exp(i·phase) on a thermal state, and each input is then
        displaced by its complex amplitude in `displacements`.
        """
        in_pairs = paired is None or checked_flag(paired, "paired")
        r, matrix = checked_experiment(squeezing, transmission, in_pairs, rows)
        extras = checked_extras(len(r), in_pairs, phases, thermal, displacements)
        detectors = Detection.checked(matrix.shape[1], groups, dark_counts, resolving)
        source = cls._from_squeezers(r, matrix, in_pairs, extras, detectors)
        if paired is None and np.size(squeezing) < len(r):
            warnings.warn(
                f"The {len(r) // 2} squeezing values were read as two-mode squeezers, on {len(r)} "
                f"inputs (the {'rows' if rows == 'inputs' else 'columns'}) and {matrix.shape[1]} "
                "outputs. Pass paired=True if that is right. For single-mode squeezers, pass "
                "paired=False and check `rows`.",
                stacklevel=2,
            )
        return source

    @classmethod
    def from_graph(
        cls,
        graph: Any,
        mean_photons: float,
        efficiency: float = 1,
        groups: Groups = None,
        *,
        dark_counts: ArrayLike = 0,
        resolving: bool = False,
    ) -> Self:
        """Encode a graph, so that dense subgraphs are the likely shots.

        The adjacency matrix is scaled to the mean photon number, as in The Walrus. A pattern's
        probability is then proportional to the squared hafnian of its subgraph (Arrazola and
        Bromley, Phys. Rev. Lett. 121, 030503).

        Parameters
        ----------
        graph : array_like, sparse matrix, list of edges, networkx.Graph or path
            A symmetric adjacency matrix, edges (i, j) or (i, j, weight), a NetworkX graph with its
            attribute "weight", or a file that `read_graph` reads. It may have 32,768 nodes, of
            which 4,096 have edges.
        mean_photons : float
            The mean number of photons in all the modes together, before loss.
        efficiency : float
            The fraction of the photons that reach the detectors.
        groups, dark_counts, resolving
            The detectors, as for `GaussianSource`.

        Returns
        -------
        GaussianSource
            Mode i is node ``source.nodes[i]``. That is node i where nodes are numbered from 0.
            Other nodes keep the graph's own order.

        Warns
        -----
        UserWarning
            If numbered nodes are kept out of order, or an edge's number goes unused.

        Raises
        ------
        InputError
            If the graph is directed, has no edge, or is too large.

        Examples
        --------
        >>> from cumsample.adapters.gbs import GaussianSource
        >>> GaussianSource.from_graph([("a", "b"), ("b", "c")], mean_photons=2).nodes
        ['a', 'b', 'c']
        """
        photons = real_number(mean_photons, "The mean number of photons", 0, MAX_PHOTONS)
        efficiency = real_number(efficiency, "The efficiency", 0, 1)
        graph = load_graph(graph) if isinstance(graph, str | os.PathLike) else as_graph(graph)
        for warning in graph.warnings:
            warnings.warn(warning, stacklevel=2)
        detectors = Detection.checked(len(graph.nodes), groups, dark_counts, resolving)
        with using_threads():
            optics = graph_state(graph, photons, efficiency)
        source = cls._made(
            detectors.seeing(optics), ("graph", *graph.origin(), photons, efficiency)
        )
        source.nodes = graph.nodes
        return source

    @classmethod
    def random(
        cls,
        n_outputs: int,
        n_inputs: int | None = None,
        *,
        squeezing: float | None = None,
        photons: float | None = None,
        transmission: float = 0.5,
        bins: int = 1,
        groups: Groups = None,
        seed: int = 0,
        dark_counts: ArrayLike = 0,
        resolving: bool = False,
    ) -> Self:
        """Equal squeezers behind a Haar-random interferometer that passes `transmission` of them.

        A third of the inputs are occupied unless `n_inputs` says otherwise; a two-mode squeezer
        counts as two. Give their `squeezing` r (default 1), or the mean `photons` that reach an
        output. Each output is split evenly into `bins` modes in a row.
        """
        n_outputs = whole_number(n_outputs, "The number of outputs", least=1)
        bins = whole_number(bins, "The number of bins", least=1)
        occupied = -(-n_outputs // 3) if n_inputs is None else n_inputs
        occupied = whole_number(occupied, "The number of squeezed inputs", 1, n_outputs)
        check_size(n_outputs * bins, occupied)
        transmission = real_number(transmission, "The transmission", 0, 1)
        if photons is not None:
            if squeezing is not None or not transmission:
                raise InputError("Give `photons` without `squeezing`, and a transmission above 0.")
            photons = real_number(photons, "The mean number of photons", 0, MAX_ENTRY)
            squeezing = math.asinh(math.sqrt(photons * n_outputs / (transmission * occupied)))
        r = real_number(1 if squeezing is None else squeezing, "The squeezing", 0, MAX_SQUEEZING)
        seed = whole_number(seed, "The instance's seed")
        detectors = Detection.checked(n_outputs * bins, groups, dark_counts, resolving)
        with using_threads():
            optics = random_state(n_outputs, occupied, r, transmission, bins, seed)
        origin = (n_outputs, occupied, round(r, 9), transmission, bins, seed)
        return cls._made(detectors.seeing(optics), origin)

    @classmethod
    def from_state(cls, state: GaussianState) -> Self:
        """A state derived from another source's `state`. Nothing is checked."""
        return cls._made(state, ("state", state.inputs, state.means, state.amplitudes))

    def transposed(self) -> Self | None:
        """The other reading of an experiment's square matrix; None for any other source."""
        if self._square is None:
            return None
        r, matrix, paired, extras = self._square
        detectors = Detection(self.state.groups, self.state.dark_counts, self.state.resolving)
        return self._from_squeezers(r, matrix.T, paired, extras, detectors)

    @classmethod
    def _from_squeezers(
        cls, r: Floats, matrix: Array, paired: bool, extras: dict[str, Array], seen: Detection
    ) -> Self:
        with using_threads():
            optics = experiment_state(r, matrix, paired, extras)
        origin = (r, matrix, paired, *(part for extra in extras.items() for part in extra))
        source = cls._made(seen.seeing(optics), origin, squeezing_caveats(r, paired))
        if matrix.shape[0] == matrix.shape[1]:
            source._square = (r, matrix.copy(), paired, extras)
        return source

    @classmethod
    def _made(
        cls, state: GaussianState, origin: tuple[object, ...], caveats: tuple[str, ...] = ()
    ) -> Self:
        """Skips the constructor's check, which a passive interferometer's output always passes."""
        source = cls.__new__(cls)
        source._adopt(state, origin, caveats)
        return source

    def _adopt(
        self, state: GaussianState, origin: tuple[object, ...], caveats: tuple[str, ...]
    ) -> None:
        """The hash is of `origin`, what was given: the state's last digits vary by processor."""
        for array in (state.inputs, state.means, state.amplitudes, state.dark_counts):
            if array is not None:
                array.flags.writeable = False
        self.state, self.n_bits, self._caveats = state, len(state.groups), caveats
        dark_counts = ("dark_counts", state.dark_counts) if state.dark_counts.any() else ()
        resolving = ("resolving",) if state.resolving else ()
        self._fingerprint = digest(*origin, state.groups, *dark_counts, *resolving)

    def __repr__(self) -> str:
        return (
            f"GaussianSource(n_bits={self.n_bits}, n_modes={self.state.n_modes}, "
            f"mean_photons={self.state.mean_photons:.4g}{', resolving=True' * self.has_counts})"
        )

    @property
    def caveats(self) -> tuple[str, ...]:
        return self._caveats

    def fingerprint(self) -> str:
        return self._fingerprint
