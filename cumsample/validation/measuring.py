"""One pass over a set of shots, for its k-statistics and its histograms."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import progress
from .._utils import parallel
from .._utils.arguments import whole_number
from .._utils.arrays import Array, Floats, Indices
from ..errors import InputError
from ..formats import open_shots
from ..source import CumulantSource
from ..statistics import MAX_ORDER, Tally
from ..table import checked_source
from .agreement import Agreement, agreement
from .count_tally import CountTally
from .histograms import Histogram
from .spool import BATCHES, Spool
from .summary import Summary
from .truth import Share, choose_share, compared

DEFAULT_SUBSETS = 20_000
#: With fewer, a batch is too small for its k-statistics to mean anything.
FEWEST_SHOTS = 10 * BATCHES


def compare_cumulants(
    source: CumulantSource,
    shots: Any,
    order: int,
    *,
    subsets: int | None = DEFAULT_SUBSETS,
    seed: int = 0,
    threads: int | None = None,
) -> Agreement:
    """The k-statistics of one order against the truth, on `subsets` random subsets (None: all).

    `shots` is a `Summary`, or anything that `open_shots` takes.
    """
    n_bits = checked_source(source).n_bits
    order = whole_number(order, "The order", 1, min(MAX_ORDER, compared(source).max_order))
    subsets = None if subsets is None else whole_number(subsets, "The number of subsets", least=1)
    seed = whole_number(seed, "The seed")
    with parallel.using_threads(threads):
        if isinstance(shots, Summary):
            check_summary("The summary", shots, source)
            if order > len(shots.moments):
                raise InputError(f"The summary has no moments of order {order}. Lower the order.")
            share = choose_share(compared(source), order, subsets, seed)
            return summary_agreement(shots, share, source, seed)
        with Spool(open_shots(shots, n_bits, has_counts=source.has_counts), seed) as spool:
            if spool.n_shots < FEWEST_SHOTS:
                raise InputError(f"{spool.n_shots} shots are too few: give {FEWEST_SHOTS} or more.")
            share = choose_share(compared(source), order, subsets, seed)
            return measure(spool, [share], [], seed)[0][0]


def check_summary(name: str, summary: Summary, source: CumulantSource) -> None:
    """Refuse a summary of another width or kind than the source's."""
    if summary.has_counts != source.has_counts:
        kinds = "bits", "counts"
        raise InputError(
            f"{name} is of {kinds[summary.has_counts]}, but the source gives "
            f"{kinds[source.has_counts]}. Check that they are of the same experiment."
        )
    if summary.n_bits not in (0, source.n_bits):
        raise InputError(f"{name} has {summary.n_bits} bits, but the source has {source.n_bits}.")


def measure(
    spool: Spool, shares: Sequence[Share], histograms: Sequence[Histogram], seed: int
) -> tuple[list[Agreement], list[Indices]]:
    """The agreement on each share, and the counts of each histogram."""
    lists = [share.subsets for share in shares]
    whole: Any = (
        CountTally(spool.n_bits, lists) if spool.has_counts else Tally(spool.n_bits, 0, lists)
    )
    tallies = [whole.empty() for _ in range(BATCHES)]
    counts = [np.zeros(0, np.int64) for _ in histograms]
    with progress.progress_bar(spool.n_shots, "shots") as advance:
        for index, bits in spool.batches():
            if len(bits):
                tallies[index].add(bits)
                counts = [_sum(c, h.count(bits)) for c, h in zip(counts, histograms, strict=True)]
            advance(len(bits))
    for tally in tallies:
        whole.merge(tally)

    def compare(share: Share) -> Agreement:
        batches = np.array([tally.cumulants(share.subsets) for tally in tallies])
        return _agreement(share, whole.cumulants(share.subsets), batches, seed)

    # The highest order takes longest, so it starts first.
    return list(parallel.ordered_map(compare, shares[::-1]))[::-1], counts


def _sum(first: Indices, second: Indices) -> Indices:
    """Of two histograms, which end at their largest totals where the outcomes are counts."""
    shorter, longer = sorted((first, second), key=len)
    longer[: len(shorter)] += shorter
    return longer


def _agreement(share: Share, estimated: Floats, batches: Floats, seed: int) -> Agreement:
    true, estimated, batches = map(share.shown, (share.true, estimated, batches))
    return agreement(share.subsets, true, estimated, batches, share.fraction, seed)


def summary_agreement(
    summary: Summary, share: Share, source: CumulantSource, seed: int
) -> Agreement:
    """A summary has no batches, so they are simulated, with independent noise on each subset."""
    variances = source.outcome_variances() if summary.has_counts else None
    estimated, errors = summary.cumulants(share.subsets, variances)
    noise: Array = np.random.default_rng([seed, 6]).standard_normal((BATCHES, len(errors)))
    batches = estimated + (noise - noise.mean(axis=0)) * errors * np.sqrt(BATCHES)
    return _agreement(share, estimated, batches, seed)
