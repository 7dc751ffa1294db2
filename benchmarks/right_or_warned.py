"""Whether `check()` is right: wrong shots must come with a warning, and right ones with none.

Each small source is sampled by `auto` with the exact methods barred, and by one named method.
The true size of an error is computed here from the sampler's own distribution, or from 2¹⁹ shots
where it has no `log_prob`. Where their noise contradicts the check, 2²⁵ new shots decide.

Each wide source is sampled by `auto` as a user would run it. Fresh shots are compared with its
closed forms, and an error counts only as far as it stands out from their noise.
"""

import argparse
import collections
import itertools
import sys
import warnings

import numpy as np
from generated_sources import SMALL, WIDE

from cumsample import InputError, Sampler
from cumsample._sampling.request import Request
from cumsample.domain import domain_of
from cumsample.method import METHODS
from cumsample.statistics import tolerances
from cumsample.testing import all_patterns

NAMED = [("cavity", 2), ("cavity", 3), ("cavity", 4), ("window", 3), ("window", 6)]
NAMED += [("single-elision", 3), ("field-mixture", 2), ("field-mixture", 3), ("paths", None)]
NAMED += [("photon-chain", 2), ("mixture", 3)]
SHOTS, WIDE_SHOTS, WIDE_SECONDS, BATCHES, MOST_TRIPLES = 1 << 19, 1 << 19, 4, 16, 3000
CONTRADICTIONS = (("good", True), ("bad", False))


def low_orders(bits, weights, triples):
    """The rates, the covariance matrix and some third cumulants of weighted patterns."""
    rates = weights @ bits
    centred = np.ascontiguousarray((bits - rates).T, weights.dtype)
    weighted = centred * weights
    thirds = [(centred[i] * centred[j]) @ weighted[k] for i, j, k in triples]
    return rates, weighted @ centred.T, np.array(thirds)


def signed_errors(true, found):
    """The errors of each kind of statistic, in tolerances. Vanishing slopes do not count."""
    (rates, pairs, triples), (found_rates, found_pairs, found_triples) = true, found
    upper, sigma = np.triu_indices(len(rates), 1), np.sqrt(np.maximum(pairs.diagonal(), 1e-7))
    scale, common = np.outer(sigma, sigma), np.flatnonzero(sigma > 0.01)
    errors = {
        "rate": (found_rates - rates) / tolerances.RATE,
        "correlation": ((found_pairs - pairs) / scale)[upper] / tolerances.CORRELATION,
        "variance": (found_pairs - pairs).sum() / max(tolerances.VARIANCE * pairs.sum(), 1e-3),
    }
    for order, x, y in [(2, pairs[upper], found_pairs[upper]), (3, triples, found_triples)]:
        if x @ x > 1e-8:
            errors[f"slope {order}"] = (x @ y / (x @ x) - 1) / tolerances.SLOPES[order]
    if len(common) > 3:
        values, vectors = np.linalg.eigh((pairs / scale)[np.ix_(common, common)])
        values, vectors = values[[0, 1, -2, -1]], vectors[:, [0, 1, -2, -1]]
        along = ((found_pairs / scale)[np.ix_(common, common)] @ vectors * vectors).sum(axis=0)
        allowed = np.maximum(tolerances.DIRECTION * values, tolerances.DIRECTION_FLOOR)
        errors["direction"] = (along - values) / allowed
    return errors


def adapter_errors(source, shots):
    """The errors of what an adapter adds, such as a circuit's energy."""
    figures = domain_of(source).figures(shots)
    return {one.name: (one.gap / one.tolerance, one.error / one.tolerance) for one in figures}


def enumerated_errors(sampler, source, seeds):
    """Each statistic's error in tolerances, with no noise."""
    n = source.n_bits
    patterns, true = all_patterns(n), source.marginal(range(n)).clip(0)
    if METHODS[sampler.method].scores(sampler.model):
        found = np.exp(sampler.log_prob(patterns))
    else:
        draws = (sampler.sample(SHOTS, seed=seed).bits @ (1 << np.arange(n)) for seed in seeds)
        found = sum(np.bincount(one, minlength=1 << n) for one in draws) / (SHOTS * len(seeds))
    triples = np.array(list(itertools.combinations(range(n), 3)))
    errors = signed_errors(*(low_orders(patterns, one, triples) for one in (true, found)))
    totals = np.bincount(patterns.sum(axis=1, dtype=int), found - true)
    errors["total"] = totals / tolerances.TOTAL
    errors["cumulative total"] = totals.cumsum() / tolerances.CUMULATIVE
    errors["odd total"] = totals[1::2].sum() / tolerances.PARITY
    errors["impossible"] = found[true < 1e-14].sum() / tolerances.IMPOSSIBLE
    drawn = np.random.default_rng(1).choice(len(found), 2 * SHOTS, p=found / found.sum())
    errors |= {name: gap for name, (gap, _) in adapter_errors(source, patterns[drawn]).items()}
    return {name: (np.abs(error).max(), 0) for name, error in errors.items()}


def sampled_errors(sampler, source, seeds):
    """Each statistic's error in tolerances, and its noise, from fresh shots."""
    n = source.n_bits
    covariance, pairs = np.diag(source.outcome_variances()), np.transpose(np.triu_indices(n, 1))
    covariance[tuple(pairs.T)] = covariance[tuple(pairs.T[::-1])] = source.outcome_cumulants(pairs)
    nearest = np.argsort(-abs(covariance), axis=1)[:, :6]
    drawn = np.random.default_rng(0).random((MOST_TRIPLES, n)).argsort(axis=1)[:, :3]
    near = nearest[:, list(itertools.combinations(range(6), 3))].reshape(-1, 3)
    triples = np.concatenate([near, drawn])[:MOST_TRIPLES]
    rates = source.outcome_cumulants(np.arange(n)[:, None])
    true = rates, covariance, source.outcome_cumulants(triples)
    each = int(np.clip(WIDE_SECONDS / sampler.estimate_seconds(1), 1 << 14, WIDE_SHOTS)) // BATCHES
    shots = sampler.sample(each * BATCHES, seed=seeds[0]).bits
    weights, batches = np.full(each, 1 / each, np.float32), []
    for batch in np.split(shots, BATCHES):
        batches.append(signed_errors(true, low_orders(batch, weights, triples)))
        if hasattr(source, "bias"):
            odd = (1 - source.moments(np.arange(n)[None])[0]) / 2
            batches[-1]["odd total"] = ((batch.sum(axis=1) % 2).mean() - odd) / tolerances.PARITY
    errors = {}
    for name in batches[0]:
        values = np.array([batch[name] for batch in batches]).reshape(BATCHES, -1)
        # The largest of many errors is inflated by their noise.
        noise = values.std(axis=0, ddof=1) * (1 + np.log(values.shape[1])) ** 0.5 / BATCHES**0.5
        at = np.argmax(abs(values.mean(axis=0)) - 2 * noise)
        errors[name] = abs(values[:, at].mean()), noise[at]
    return errors | adapter_errors(source, shots)


def judged(errors):
    """The class of the worst error, and its name and size in words."""
    worst = max(errors, key=lambda name: errors[name][0] - 3 * errors[name][1])
    error, noise = errors[worst]
    is_good = all(size <= 1 or size < 2 * spread for size, spread in errors.values())
    size = "good" if is_good else "bad" if error - 3 * noise >= 2 else "near"
    return size, f"{worst} is off by {error:.1f} tolerances"


def small_samplers(source, rng):
    allowed = [name for name, one in METHODS.items() if not one.is_exact and name != "mps"]
    yield Sampler(Request(source).engine(allowed).model)
    for place in rng.permutation(len(NAMED)):
        try:
            yield Sampler(source, *NAMED[place])
            return
        except InputError:
            continue


def sweep(kinds, seeds):
    """How many results of each class came with a warning, and how many with none."""
    tally = collections.Counter()
    for seed in seeds:
        rng, kind = np.random.default_rng(seed), kinds[seed % len(kinds)]
        if kinds is WIDE:
            source = kind(round(30 * (200 / 30) ** rng.random()), rng)
            samplers, errors_of = [Sampler(source)], sampled_errors
        else:
            source = kind(int(rng.integers(8, 13)), rng)
            samplers, errors_of = small_samplers(source, rng), enumerated_errors
        for sampler in samplers:
            warned = bool(sampler.sample(100, 0).caveats)
            assert warned != sampler.check().passed
            size, error = judged(errors_of(sampler, source, [1]))
            if (size, warned) in CONTRADICTIONS and kinds is SMALL:
                size, error = judged(errors_of(sampler, source, range(2, 66)))
            tally[size, warned] += 1
            if (size, warned) in CONTRADICTIONS:
                method = METHODS[sampler.method].describe(sampler.order)
                print(f"{seed} {kind.__name__}, {source.n_bits} bits, {method}: {error}.")
                print(sampler.check(), flush=True)
    return tally


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sources", type=int, default=110, help="the number of small ones")
    parser.add_argument("--wide", type=int, default=42, help="the number of wide ones")
    parser.add_argument("--first", type=int, default=4000, help="the check was tuned below 4000")
    parser.add_argument("--strict", action="store_true", help="fail if the check is ever wrong")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    n_wrong = 0
    for title, kinds, count in [
        ("Small", SMALL, arguments.sources),
        ("Wide", WIDE, arguments.wide),
    ]:
        tally = sweep(kinds, range(arguments.first, arguments.first + count))
        n_wrong += sum(tally[one] for one in CONTRADICTIONS)
        for size, words in (("good", "within"), ("near", "within twice"), ("bad", "beyond twice")):
            total = tally[size, True] + tally[size, False]
            print(
                f"{title}, {words} the tolerances: {tally[size, True]} of {total} warned",
                flush=True,
            )
    sys.exit(arguments.strict and n_wrong > 0)


if __name__ == "__main__":
    main()
