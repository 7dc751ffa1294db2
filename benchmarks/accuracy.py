"""The accuracy of each method on Gaussian states, as squeezing and loss vary.

A cell is the slope furthest from 1, of those at orders 2 to 4.
The results are seeded, so they do not depend on the machine's load.
"""

import common  # noqa: F401 (it silences the warnings of methods that miss)

import cumsample
from cumsample.adapters.gbs import GaussianSource
from cumsample.validation import full_slope

STATES = [(1.5, 0.4), (1.5, 0.7), (1.5, 1), (0.7, 0.4), (0.7, 0.7), (0.7, 1)]
METHODS = [("field-mixture", 2), ("field-mixture", 3), ("photon-chain", 6), ("cavity", 3)]
SHOTS = 100_000


def main():
    errors = []
    print("| r | transmission |", *(f"{method} {order} |" for method, order in METHODS), "auto |")
    for squeezing, transmission in STATES:
        source = GaussianSource.random(36, 12, squeezing=squeezing, transmission=transmission)
        table, cells = cumsample.cumulants(source, 4), []
        for method, order in METHODS:
            bits = cumsample.Sampler(source, method, order).sample(SHOTS, seed=1).bits
            slopes = [full_slope(table, bits, size) for size in (2, 3, 4)]
            cells.append(f"{max((slope.value for slope in slopes), key=lambda x: abs(x - 1)):.2f}")
            errors += [slope.error for slope in slopes]
        auto = cumsample.Sampler(source)
        cells = [squeezing, transmission, *cells, f"{auto.method} {auto.order}"]
        print("|", *(f"{cell} |" for cell in cells), f"± {max(errors):.3f}", flush=True)
        errors.clear()


if __name__ == "__main__":
    main()
