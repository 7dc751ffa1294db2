"""Single and double elision: published values, exact correlators, and Numba against NumPy."""

import os
import subprocess
import sys
from math import comb

import numpy as np
import pytest

from cumsample import CumulantTable, Sampler, cumulants
from cumsample._utils.moments import walsh_hadamard
from cumsample._utils.subsets import rank
from cumsample._utils.uniforms import shot_uniforms
from cumsample.backend import candidate_backends
from cumsample.testing import TabulatedSource, all_patterns
from support import first_modes, jiuzhang2, unchecked

SINGLE, DOUBLE = "single-elision", "double-elision"
CASES = [(SINGLE, order) for order in (1, 2, 3)] + [(DOUBLE, order) for order in (1, 2, 3, 4, 5)]
HIGHEST = [(SINGLE, 3), (DOUBLE, 5)]

both_backends = pytest.mark.parametrize("backend", ["numpy", "numba"])


def sampler(source, method, order, backend="numba"):
    return Sampler(unchecked(source, method, order), backend=backend, threads=1)


def random_table(n_bits, order, strength):
    """Every order adds about `strength` to a conditional mean, so a mistake in any would show."""
    generator = np.random.default_rng(n_bits)
    higher = [
        generator.normal(0, strength / max(comb(n_bits, size - 1), 1) ** 0.5, comb(n_bits, size))
        for size in range(2, order + 1)
    ]
    return CumulantTable([generator.uniform(-0.5, 0.5, n_bits), *higher])


@both_backends
@pytest.mark.parametrize(
    ("method", "order", "expected"),
    [
        (SINGLE, 3, -14.54570906),
        (DOUBLE, 2, -14.56133221),
        (DOUBLE, 3, -14.54336740),
        (DOUBLE, 4, -14.53729549),
        (DOUBLE, 5, -14.53551036),
    ],
)
def test_check_values_on_twenty_modes_of_jiuzhang(backend, method, order, expected):
    source = first_modes(jiuzhang2("P65-5"), 20)
    pattern = [[int(digit) for digit in "11010011101001101110"]]
    found = sampler(source, method, order, backend).log_prob(pattern)[0]
    assert found == pytest.approx(expected, abs=1e-8 if backend == "numpy" else 3e-6)


@both_backends
@pytest.mark.parametrize(("method", "order"), CASES)
def test_correlators_are_exact_up_to_the_order_and_no_further(backend, method, order):
    source, patterns = TabulatedSource.ising(8, 0.05), all_patterns(8)
    pmf = np.exp(sampler(source, method, order, backend).log_prob(patterns))
    assert pmf.min() > 0, "the property holds only where nothing clips"
    errors = abs(walsh_hadamard(pmf) - walsh_hadamard(source.probabilities))
    sizes = patterns.sum(axis=1)
    assert errors[sizes <= order].max() < (1e-13 if backend == "numpy" else 5e-7)
    assert errors[sizes == order + 1].max() > 1e-4


# The steps of a walk over 19 bits leave every remainder of rows, in three panels of tiles.
@pytest.mark.parametrize("n_bits", [1, 2, 3, 4, 5, 6, 9, 19, 26])
@pytest.mark.parametrize(("method", "order"), CASES)
def test_numba_draws_clips_and_scores_as_the_reference(method, order, n_bits):
    model = unchecked(random_table(n_bits, order, 0.25), method, order)
    ours, reference = (candidate_backends(name)[0].compile(model) for name in ("numba", "numpy"))
    uniforms = shot_uniforms(1, 0, 64, n_bits)
    bits, clipped = ours.draw(uniforms)
    expected_bits, expected_clipped = reference.draw(uniforms)
    assert np.array_equal(bits, expected_bits)
    assert np.array_equal(clipped, expected_clipped)
    assert ours.log_prob(bits) == pytest.approx(reference.log_prob(bits), abs=1e-4)
    if order > 2 and n_bits > 9:
        assert 0 < clipped.sum() < len(clipped)


@pytest.mark.filterwarnings("ignore:.*of the shots clipped")
def test_single_elision_on_all_of_jiuzhang():
    table = cumulants(jiuzhang2("P65-5"), 3, threads=1)
    ours = sampler(table, SINGLE, 3)
    bits = ours.sample(10_000, seed=1).bits
    assert bits.sum(axis=1).mean() == pytest.approx(66.866, abs=3 * (81.36 / len(bits)) ** 0.5)
    expected = sampler(table, SINGLE, 3, "numpy").log_prob(bits[:16])
    assert ours.log_prob(bits[:16]) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(("method", "order"), HIGHEST)
def test_tables_of_any_type_and_on_disk_share_one_compiled_kernel(method, order, tmp_path):
    doubles = random_table(11, order, 0.1)
    singles = cumulants(doubles, order, dtype="float32")
    doubles.save(tmp_path / "doubles")
    singles.save(tmp_path / "singles")
    loaded = [CumulantTable.load(tmp_path / name) for name in ("doubles", "singles")]
    expected = sampler(doubles, method, order).sample(200, seed=1).bits
    for table in (singles, *loaded):
        assert np.array_equal(sampler(table, method, order).sample(200, seed=1).bits, expected)
    module = sys.modules[f"cumsample.backends.numba._{method.replace('-', '_')}"]
    assert len(module._walk.signatures) == 1
    assert singles.arrays[-1].flags.writeable, "the caller's own arrays are left alone"


@both_backends
@pytest.mark.parametrize(("method", "order"), CASES)
def test_impossible_shots_score_minus_infinity(backend, method, order):
    """Bits 0 and 4 are constant, and bit 3 copies bit 1."""
    patterns = all_patterns(6)
    constant = (patterns[:, 0] == 1) & (patterns[:, 4] == 0)
    possible = constant & (patterns[:, 1] == patterns[:, 3])
    source = TabulatedSource(possible / possible.sum())
    allowed = possible if order > 1 else constant
    scores = sampler(source, method, order, backend).log_prob(patterns)
    assert np.array_equal(np.isneginf(scores), ~allowed)
    assert scores[allowed] == pytest.approx(-np.log(allowed.sum()))


@pytest.mark.parametrize("rare", [0, 1])
@pytest.mark.parametrize(("method", "order"), CASES)
def test_very_rare_bits_keep_their_digits(method, order, rare):
    """Two bits take one value once in 1e9 shots, which 1 − κ in float32 would make never."""
    patterns = all_patterns(6)
    weights = TabulatedSource.ising(6, 0.05).probabilities
    weights = weights * 1e-9 ** (patterns[:, [1, 4]] == rare).sum(axis=1)
    table = cumulants(TabulatedSource(weights / weights.sum()), order)
    # Rounding in the table swamps the probability that both do.
    shots = patterns[(patterns[:, [1, 4]] == rare).sum(axis=1) < 2]
    expected = sampler(table, method, order, "numpy").log_prob(shots)
    assert -30 < expected.min() < -20
    assert sampler(table, method, order).log_prob(shots) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("strength", [3, 1e30, 1e200])
@pytest.mark.parametrize(("method", "order"), HIGHEST)
@pytest.mark.filterwarnings("ignore:.*of the shots clipped")
def test_an_inconsistent_table_still_gives_a_distribution(method, order, strength):
    wild = sampler(random_table(10, order, strength), method, order)
    first = wild.sample(128, seed=1)
    assert first.record.clipped_share > 0.9
    assert np.isfinite(wild.log_prob(first.bits)).all()
    assert np.exp(wild.log_prob(all_patterns(10))).sum() == pytest.approx(1, abs=1e-5)
    # Whatever overflowed in the reused buffers must not reach later shots.
    assert np.array_equal(wild.sample(128, seed=1).bits, first.bits)


@pytest.mark.parametrize(("method", "n_bits"), [(SINGLE, 1152), (DOUBLE, 120)])
def test_long_shots_neither_underflow_nor_overflow(method, n_bits):
    """Independent pairs of neighbours, for which elision is exact, that agree 19 times in 20."""
    pairs = np.zeros(comb(n_bits, 2))
    pairs[rank(np.arange(n_bits).reshape(-1, 2)[:, ::-1])] = 0.9
    shots = np.random.default_rng(0).integers(0, 2, (3, n_bits))
    shots[0, 1::2], shots[1, 1::2] = shots[0, ::2], 1 - shots[1, ::2]
    expected = np.log(np.where(shots[:, ::2] == shots[:, 1::2], 0.95, 0.05) / 2).sum(axis=1)
    found = sampler(CumulantTable([np.zeros(n_bits), pairs]), method, 2).log_prob(shots)
    assert found == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_order_five_on_a_processor_with_few_registers(tmp_path):
    table = random_table(19, 5, 0.1)
    table.save(tmp_path / "table")
    script = (
        "import cumsample, numpy; table = cumsample.CumulantTable.load('table');"
        "sampler = cumsample.Sampler(table, 'double-elision', 5, 'numba', threads=1);"
        "numpy.save('scores', sampler.log_prob(numpy.load('shots.npy')))"
    )
    reference = sampler(table, DOUBLE, 5, "numpy")
    shots = reference.sample(64, seed=1).bits
    np.save(tmp_path / "shots", shots)
    generic = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=generic, check=True)
    assert np.load(tmp_path / "scores.npy") == pytest.approx(reference.log_prob(shots), abs=1e-4)
