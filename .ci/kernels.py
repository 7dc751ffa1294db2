"""Compare the compiled kernels of the named methods, or of all, with their NumPy references."""

import platform
import sys
import warnings

import numpy as np

from cumsample import AccuracyWarning, Sampler
from cumsample.backends.numba import NumbaBackend
from cumsample.testing import CASES, example_model

SHOTS = 256
# Rounding may tip a draw.
MOST_DIFFERENT = 4

warnings.simplefilter("ignore", AccuracyWarning)
print(platform.machine(), NumbaBackend().versions(), flush=True)
failed = False
for method, order in CASES:
    if method not in (sys.argv[1:] or NumbaBackend().methods):
        continue
    try:
        model = example_model(method, order)
    except ImportError as error:
        print(f"{method} {order}: skipped. {error}", flush=True)
        continue
    ours, reference = (
        Sampler(model, backend=name).sample(SHOTS, seed=1).outcomes for name in ("numba", "numpy")
    )
    different = int(np.any(ours != reference, axis=1).sum())
    failed |= different > MOST_DIFFERENT
    print(f"{method} {order}: {different} of {SHOTS} shots differ", flush=True)
sys.exit(failed)
