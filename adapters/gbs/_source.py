"""A Gaussian state and its detectors as a source, from each way of describing one."""

import math
import os
import warnings
from typing import Any, Self

import attrs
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
    checked_indistinguishability,
    real_number,
    square_covariance,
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
from ._state.foreign import gaussian_moments
from ._state.gaussian import GaussianState
from ._state.graphs import MAX_PHOTONS, as_graph, graph_state


class GaussianSource(DetectedState):
    """A Gaussian state and the detectors that measure it: Gaussian boson sampling.

    Bit i is 1 when detector i clicks. The constructor takes a covariance matrix; see also
    `from_experiment`, `from_graph` and `random`. The source's cumulants are exact.

    Parameters
    ----------
    cov : array_like, shape (2 * n_modes, 2 * n_modes)
        The covariance of the quadratures, which is ħ/2 times the identity for vacuum. A
        Gaussian state of Piquasso or Strawberry Fields will do, and brings its means and ħ.
    means : array_like, shape (2 * n_modes,), optional
        The means of the quadratures.
    hbar : float, default 2
        The value of ħ in `cov` and `means`.
    ordering : {"xxpp", "xpxp"}
        The order of the quadratures.
    convention : {"quadratures", "complex", "husimi", "piquasso"}, optional
        "complex" takes the covariance of a and a† instead, and "husimi" the matrix Q.
        "piquasso" takes that library's covariance, which is twice the usual one.
    groups : int or list of lists of int, optional
        The modes that each detector watches. A number n means each n modes in a row.
    dark_counts : float or array_like, default 0
        The probability of a false click: one number, or one for each detector.
    resolving : bool, default False
        Whether the detectors count photons.
    pseudo_pnr : int, default 1
        Fan each detector out to this many click detectors, each with its `dark_counts`. The
        outcome is the number that click.

    Attributes
    ----------
    state : GaussianState
        The state as xxpp at ħ = 2, with `cov`, `means`, `n_modes` and `mean_photons`.

    Raises
    ------
    InputError
        If the matrix is no physical state. The message names a convention that would fit.
    LimitError
        If the state is too large.

    Examples
    --------
    One mode squeezed by r = 1 clicks with the probability 1 − 1/cosh r:

    >>> import numpy as np
    >>> from cumsample.adapters.gbs import GaussianSource
    >>> source = GaussianSource(np.diag(np.exp([-2, 2])))
    >>> source.marginal([0]).round(3)
    array([0.648, 0.352])
    """

    #: Each mode's node, for a source from a graph.
    nodes: list[Any] | None = None
    # What `transposed` needs of an experiment whose matrix is square.
    _square: tuple[Floats, Array, bool, dict[str, Array]] | None = None

    def __init__(
        self,
        cov: Any,
        means: ArrayLike | None = None,
        hbar: float = 2,
        ordering: str = "xxpp",
        groups: Groups = None,
        *,
        convention: str | None = None,
        dark_counts: ArrayLike = 0,
        resolving: bool = False,
        pseudo_pnr: int = 1,
    ) -> None:
        hbar = real_number(hbar, "ħ (hbar)", 1e-100, 1e100)
        one_of(ordering, "ordering", ORDERINGS)
        if (own := gaussian_moments(cov)) is not None:
            if means is not None:
                raise InputError("A state object has its own means. Leave out `means`.")
            (cov, means), hbar, ordering, convention = own, 2.0, "xxpp", "quadratures"
        if convention is not None and one_of(convention, "convention", CONVENTIONS) == "piquasso":
            cov, convention = square_covariance(cov) / 2, "quadratures"
        if convention is not None and convention != "quadratures":
            cov, means = from_complex(cov, means, ordering, convention)
            hbar, ordering = 2.0, "xxpp"
        given, centre = checked_quadratures(cov, means, hbar, ordering)
        detectors = Detection.checked(len(given) // 2, groups, dark_counts, resolving, pseudo_pnr)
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
        indistinguishability: float = 1,
        dark_counts: ArrayLike = 0,
        resolving: bool = False,
        pseudo_pnr: int = 1,
    ) -> Self:
        """Squeezers behind a lossy interferometer.

        Parameters
        ----------
        squeezing : array_like
            Each squeezer's parameter r. A positive r squeezes x, and 0 is vacuum.
        transmission : array_like or sparse matrix, shape (n_inputs, n_outputs)
            The complex amplitudes, with every loss included.
        paired : bool, optional
            Whether inputs 2k and 2k + 1 share a two-mode squeezer, which is listed as one r
            or as −r, +r. That is the default. Otherwise each input has its own single-mode
            squeezer.
        rows : {"inputs", "outputs"}
            What the rows of `transmission` stand for.
        phases : float or array_like, default 0
            Each squeezer acts as r·exp(i·phase).
        thermal : float or array_like, default 0
            The mean thermal photons in each mode that enters a squeezer.
        displacements : complex or array_like, default 0
            The amplitude α that is added to each input after the squeezing.
        indistinguishability : float, default 1
            The Hong–Ou–Mandel visibility of two inputs' photons, from 0 to 1.
        groups, dark_counts, resolving, pseudo_pnr
            The detectors, as in `GaussianSource`.

        Raises
        ------
        InputError
            If the matrix has gain, or its shape does not fit the squeezing.

        Examples
        --------
        >>> import numpy as np
        >>> from cumsample.adapters.gbs import GaussianSource
        >>> GaussianSource.from_experiment([1.0], np.sqrt(0.5) * np.eye(2), paired=True)
        GaussianSource(n_bits=2, n_modes=2, mean_photons=1.381)
        """
        visibility = checked_indistinguishability(indistinguishability)
        in_pairs = paired is None or checked_flag(paired, "paired")
        r, matrix = checked_experiment(squeezing, transmission, in_pairs, rows)
        extras = checked_extras(len(r), in_pairs, phases, thermal, displacements)
        detectors = Detection.checked(matrix.shape[1], groups, dark_counts, resolving, pseudo_pnr)
        source = cls._from_squeezers(r, matrix, in_pairs, extras, detectors)
        if paired is None and np.size(squeezing) < len(r):
            warnings.warn(
                f"The {len(r) // 2} squeezing values were read as two-mode squeezers, on {len(r)} "
                f"inputs (the {'rows' if rows == 'inputs' else 'columns'}) and {matrix.shape[1]} "
                "outputs. Pass paired=True if that is right. For single-mode squeezers, pass "
                "paired=False and check `rows`.",
                stacklevel=2,
            )
        return source.with_indistinguishability(visibility)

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
        pseudo_pnr: int = 1,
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
        groups, dark_counts, resolving, pseudo_pnr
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
        detectors = Detection.checked(len(graph.nodes), groups, dark_counts, resolving, pseudo_pnr)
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
        indistinguishability: float = 1,
        dark_counts: ArrayLike = 0,
        resolving: bool = False,
        pseudo_pnr: int = 1,
    ) -> Self:
        """Equal single-mode squeezers behind a Haar-random interferometer with uniform loss.

        Parameters
        ----------
        n_outputs : int
            The interferometer's size.
        n_inputs : int, optional
            The squeezed inputs; by default a third. A two-mode squeezer counts as two.
        squeezing : float, default 1
            Each input's r.
        photons : float, optional
            The mean photons that reach an output, in place of `squeezing`.
        transmission : float, default 0.5
            The fraction of the photons that are not lost.
        bins : int, default 1
            Each output is split evenly into this many modes in a row.
        seed : int, default 0
            It picks the interferometer.
        indistinguishability : float, default 1
            The Hong–Ou–Mandel visibility of two inputs' photons, from 0 to 1.
        groups, dark_counts, resolving, pseudo_pnr
            The detectors, as in `GaussianSource`.

        Examples
        --------
        >>> from cumsample.adapters.gbs import GaussianSource
        >>> GaussianSource.random(12, photons=0.5, pseudo_pnr=4)
        GaussianSource(n_bits=12, n_modes=12, mean_photons=6, pseudo_pnr=4)
        """
        visibility = checked_indistinguishability(indistinguishability)
        n_outputs = whole_number(n_outputs, "The number of outputs", least=1)
        bins = whole_number(bins, "The number of bins", least=1)
        squeezed = -(-n_outputs // 3) if n_inputs is None else n_inputs
        squeezed = whole_number(squeezed, "The number of squeezed inputs", 1, n_outputs)
        check_size(n_outputs * bins, squeezed)
        transmission = real_number(transmission, "The transmission", 0, 1)
        if photons is not None:
            if squeezing is not None or not transmission:
                raise InputError("Give `photons` without `squeezing`, and a transmission above 0.")
            photons = real_number(photons, "The mean number of photons", 0, MAX_ENTRY)
            squeezing = math.asinh(math.sqrt(photons * n_outputs / (transmission * squeezed)))
        r = real_number(1 if squeezing is None else squeezing, "The squeezing", 0, MAX_SQUEEZING)
        seed = whole_number(seed, "The instance's seed")
        detectors = Detection.checked(n_outputs * bins, groups, dark_counts, resolving, pseudo_pnr)
        with using_threads():
            optics = random_state(n_outputs, squeezed, r, transmission, bins, seed)
        origin = (n_outputs, squeezed, round(r, 9), transmission, bins, seed)
        return cls._made(detectors.seeing(optics), origin).with_indistinguishability(visibility)

    @classmethod
    def from_state(cls, state: GaussianState) -> Self:
        """A source from another source's `state`, or from a part of it. Nothing is checked.

        Parameters
        ----------
        state : GaussianState
            Such as ``source.state.of_detectors([0, 3])``.
        """
        return cls._made(state, ("state", state.inputs, state.means, state.amplitudes))

    def with_indistinguishability(self, visibility: float) -> Self:
        """The same experiment with more or less distinguishable photons.

        Parameters
        ----------
        visibility : float
            The Hong–Ou–Mandel visibility. At 0, no two inputs interfere.

        Raises
        ------
        InputError
            If the source was not made by `from_experiment` or `random`, so has no inputs.
        """
        if (
            visibility := checked_indistinguishability(visibility)
        ) == self.state.indistinguishability:
            return self
        if self.state.displacements is None:
            raise InputError(
                "Photons are distinguishable by their input, and a covariance or a graph does not "
                "name its inputs. Give the squeezing and the transmission (from_experiment)."
            )
        source = type(self).__new__(type(self))
        source.state = attrs.evolve(self.state, indistinguishability=visibility)
        source.n_bits, source._caveats = self.n_bits, self._caveats
        source._fingerprint, source._square = self._fingerprint, self._square
        return source

    def transposed(self) -> Self | None:
        """The other reading of an experiment's square matrix; None for any other source."""
        if self._square is None:
            return None
        state, (r, matrix, paired, extras) = self.state, self._square
        detectors = Detection(state.groups, state.dark_counts, state.resolving, state.pseudo_pnr)
        source = self._from_squeezers(r, matrix.T, paired, extras, detectors)
        return source.with_indistinguishability(state.indistinguishability)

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
        bins = ("pseudo_pnr", state.pseudo_pnr) if state.pseudo_pnr > 1 else ()
        self._fingerprint = digest(*origin, state.groups, *dark_counts, *resolving, *bins)

    def __repr__(self) -> str:
        state = self.state
        defaults = {"indistinguishability": 1, "resolving": False, "pseudo_pnr": 1}
        given = [name for name, default in defaults.items() if getattr(state, name) != default]
        options = "".join(f", {name}={getattr(state, name)}" for name in given)
        return (
            f"GaussianSource(n_bits={self.n_bits}, n_modes={state.n_modes}, "
            f"mean_photons={state.mean_photons:.4g}{options})"
        )

    @property
    def caveats(self) -> tuple[str, ...]:
        return self._caveats

    def fingerprint(self) -> str:
        if (visibility := self.state.indistinguishability) == 1:
            return self._fingerprint
        return digest(self._fingerprint, visibility, self.state.paired)
