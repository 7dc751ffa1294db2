import numpy as np
import pytest
from scipy import stats

from cumsample._utils.uniforms import shot_uniforms


@pytest.mark.parametrize("per_shot", [1, 4, 7])
def test_a_shot_owns_its_stretch_of_the_stream(per_shot):
    assert np.array_equal(
        shot_uniforms(5, 37, 9, per_shot), shot_uniforms(5, 0, 50, per_shot)[37:46]
    )


def test_they_are_uniform_and_strictly_inside():
    values = shot_uniforms(1, 10**15, 20_000, 5).ravel()
    assert 0 < values.min() < values.max() < 1
    assert stats.kstest(values, "uniform").pvalue > 1e-3
    assert stats.kstest(values**1.05, "uniform").pvalue < 1e-3


def test_the_stream_is_the_documented_one():
    words = np.random.PCG64DXSM(3).random_raw(2).view(np.uint32)
    assert np.array_equal(shot_uniforms(3, 0, 1, 4)[0], ((words >> 9) + 0.5) / 2**23)
