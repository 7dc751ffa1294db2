"""Finding sets of bits whose XOR is nearly constant. A parity is an int, with digit i for bit i."""

from collections.abc import Iterable, Sequence

import numpy as np

from cumsample.statistics import Tally, pack
from cumsample.statistics.toolkit import packed_columns, popcount
from cumsample.toolkit import MAX_WINDOW, Array, Bits, Floats, Indices, all_subsets, members
from cumsample.toolkit.jit import compiled

# What each bit of a parity must save in entropy, in nats, to be worth its place in a window.
_COST_PER_BIT = 0.03
_MAX_ROUNDS = 4
# Decoding works on this many words of 64 shots, and two more words name the bits combined.
_WORDS = 8
_TRIALS = 3000
_TRIAL_SIZES = (24, 48, 72, 96)
_MAX_DECODED = 20_000
# A parity passes a trial if it is broken in less than this fraction of the shots.
_MAX_BROKEN = 0.33
_MOST_WEAK, _MOST_RANGES = 32, 200
# A weak parity beats the mean spin of independent bits by this, and by six standard errors.
_LEAST_EXCESS = 0.1
# In few shots, some parity of many bits holds by chance.
_SPARE_SHOTS = 40


def parity_columns(columns: Bits, parities: Sequence[int]) -> Bits:
    """The value of each parity in each shot, as parities × shots, from bits × shots."""
    values = [np.bitwise_xor.reduce(columns[members(parity)]) for parity in parities]
    return np.array(values, np.uint8).reshape(len(parities), columns.shape[1])


def exact_parities(bits: Bits) -> list[int]:
    """A basis of the parities, of any size, that have one value in all the shots."""
    distinct = np.unique(np.packbits(bits, axis=1), axis=0)
    changes = np.unpackbits(distinct ^ distinct[0], axis=1, count=bits.shape[1])
    trusted = len(bits) - _SPARE_SHOTS
    found = []
    pivots: dict[int, tuple[int, int]] = {}
    for bit, packed in enumerate(np.packbits(changes, axis=0).T):
        column, parity = int.from_bytes(packed.tobytes()), 1 << bit
        while column.bit_length() in pivots:
            other_column, other_parity = pivots[column.bit_length()]
            column, parity = column ^ other_column, parity ^ other_parity
        if column:
            pivots[column.bit_length()] = column, parity
        elif len(pivots) < trusted or (parity.bit_count() <= 2 and trusted > 0):
            found.append(parity)
    return found


def strong_parities(bits: Bits, exact: Sequence[int], noisy: set[int] | None = None) -> list[int]:
    """A basis of all parities whose members are as predictable as could be found, best first.

    Where no parity is more predictable than its bits, these are the single bits.
    """
    basis = [1 << bit for bit in range(bits.shape[1])]
    found = {*exact, *(noisy_parities(bits) if noisy is None else noisy)}
    for _ in range(_MAX_ROUNDS):
        pool = sorted(p for p in {*basis, *found, *_pairs(bits, basis)} if _fits_a_window(p))
        costs = _entropy(mean_spins(bits, pool), len(bits)) + _size_costs(pool)
        previous, basis = basis, _independent(pool[at] for at in np.argsort(costs, kind="stable"))
        if set(basis) == set(previous):
            break
        found = set()
    return basis


def weak_parities(bits: Bits, known: Sequence[int], noisy: set[int]) -> list[int]:
    """Parities too wide or too noisy for a window, that are no XOR of those `known`, best first.

    Besides the `noisy` ones, the parity of every run of neighbouring bits is tried.
    """
    n_bits, means = bits.shape[1], mean_spins(bits, [1 << bit for bit in range(bits.shape[1])])
    logs = np.log(np.maximum(abs(means), 1e-9))
    prefixes = np.bitwise_xor.accumulate(np.pad(bits, ((0, 0), (1, 0))), axis=1)
    ends, starts = all_subsets(n_bits + 1, 2).T
    sums = np.append(0, logs.cumsum())
    excess = abs(Tally(n_bits + 1, 2).add(prefixes).moments(2)) - np.exp(sums[ends] - sums[starts])
    best = np.argsort(-excess, kind="stable")[:_MOST_RANGES]
    ranges = {(1 << int(ends[at])) - (1 << int(starts[at])) for at in best}
    pool = sorted(parity for parity in ranges | noisy if parity.bit_count() > 2)
    if not pool:
        return []
    excess = abs(mean_spins(bits, pool)) - [np.exp(logs[members(parity)].sum()) for parity in pool]
    ranked = np.argsort(-excess, kind="stable")[
        : (excess > _LEAST_EXCESS + 6 / len(bits) ** 0.5).sum()
    ]
    basis = _independent(known)
    return _independent([*basis, *(pool[at] for at in ranked)])[len(basis) :][:_MOST_WEAK]


def _fits_a_window(parity: int) -> bool:
    return 0 < parity.bit_count() <= MAX_WINDOW


def _size_costs(parities: Sequence[int]) -> Floats:
    return _COST_PER_BIT * np.array([parity.bit_count() for parity in parities], np.float64)


def _entropy(means: Floats, n_shots: int) -> Floats:
    """The entropy of a spin, with its mean shrunk towards 0 so that a few shots prove nothing."""
    rate = (1 + means * n_shots / (n_shots + 20)) / 2
    entropy: Floats = -rate * np.log(rate) - (1 - rate) * np.log(1 - rate)
    return entropy


def mean_spins(bits: Bits, parities: Sequence[int], weights: Floats | None = None) -> Floats:
    """The mean of 1 − 2 × each parity."""
    packed, means = pack(bits, weights=weights), np.empty(len(parities))
    sizes = np.array([parity.bit_count() for parity in parities])
    for size in np.unique(sizes):
        places = np.flatnonzero(sizes == size)
        sums = np.zeros(len(places))
        packed.add_subsets(np.array([members(parities[place]) for place in places.tolist()]), sums)
        means[places] = sums / packed.weight
    return means


def _pairs(bits: Bits, basis: Sequence[int]) -> list[int]:
    """The XORs of two parities that are more predictable than one of the two."""
    tally = Tally(len(basis), 2).add(parity_columns(np.ascontiguousarray(bits.T), basis).T)
    alone, joined = (_entropy(tally.moments(order), len(bits)) for order in (1, 2))
    pairs = all_subsets(len(basis), 2)
    gains = alone[pairs].max(axis=1) - joined
    best = np.argsort(-gains, kind="stable")[: 30 * len(basis)]
    return [basis[i] ^ basis[j] for i, j in pairs[best[gains[best] > _COST_PER_BIT / 3]]]


def _independent(parities: Iterable[int]) -> list[int]:
    """The parities that are not an XOR of earlier ones."""
    kept = []
    pivots: dict[int, int] = {}
    for parity in parities:
        rest = parity
        while rest.bit_length() in pivots:
            rest ^= pivots[rest.bit_length()]
        if rest:
            pivots[rest.bit_length()] = rest
            kept.append(parity)
    return kept


def noisy_parities(bits: Bits) -> set[int]:
    """Noisy parities among the fair bits, by information-set decoding (Lee and Brickell).

    Each trial takes some bits, neighbours or not, and some shots. A parity with a biased bit in
    it shows without that bit, and `_pairs` completes it.
    """
    fair = np.flatnonzero(abs(bits.mean(axis=0) - 0.5) < 0.25)
    if len(fair) < 3 or len(bits) < 64 * _WORDS:
        return set()
    columns, generator = packed_columns(bits), np.random.default_rng(0)
    passed = np.empty((64, 2), np.uint64)
    found: set[int] = set()
    for trial in range(min(_TRIALS, len(fair) ** 2)):
        size = min(len(fair), _TRIAL_SIZES[trial // 2 % len(_TRIAL_SIZES)])
        start = np.clip(generator.integers(-size // 2, len(fair)), 0, len(fair) - size)
        chosen = generator.permutation(fair if trial % 2 else fair[start : start + size])[:size]
        words = generator.choice(len(bits) // 64, _WORDS, replace=False)
        for low, high in passed[: _decode(columns, chosen, words, passed)].tolist():
            if named := low | high << 64:
                found.add(sum(1 << bit for bit in chosen[members(named)].tolist()))
        if len(found) > _MAX_DECODED:
            break
    return found


@compiled
def _decode(columns: Array, chosen: Indices, words: Indices, passed: Array) -> int:
    """Reduce the columns so that each is 1 in one pivot shot, then try each one and each pair.

    That finds every parity that at most two pivot shots break. Returns how many passed.
    """
    size, one = len(chosen) + 1, np.uint64(1)
    # Row 0 is all ones, for the parities that are usually odd. The last stays zero.
    rows = np.zeros((size + 1, _WORDS + 2), np.uint64)
    for word in range(_WORDS):
        rows[0, word] = ~np.uint64(0)
        for row in range(1, size):
            rows[row, word] = columns[chosen[row - 1], words[word]]
    for place in range(size - 1):
        rows[place + 1, _WORDS + (place >> 6)] = one << np.uint64(place & 63)
    for row in range(size):
        at = 0
        while at < _WORDS - 1 and not rows[row, at]:
            at += 1
        pivot = rows[row, at] & (~rows[row, at] + one)
        for other in range(size):
            if other != row and rows[other, at] & pivot:
                for word in range(_WORDS + 2):
                    rows[other, word] ^= rows[row, word]
    count = 0
    for row in range(size):
        for other in range(size, row, -1):
            broken = 0
            for word in range(_WORDS):
                broken += popcount(rows[row, word] ^ rows[other, word])
            if broken < _MAX_BROKEN * (64 * _WORDS - size) and count < len(passed):
                for word in range(2):
                    passed[count, word] = rows[row, _WORDS + word] ^ rows[other, _WORDS + word]
                count += 1
    return count
