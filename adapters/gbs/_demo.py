"""`cumsample demo`: sample a state like Jiuzhang 2.0's, and hold the shots against the truth."""

import functools
import time

import numpy as np

from cumsample import Sampler
from cumsample.toolkit import Bits

from ._source import GaussianSource

MODES, INPUTS, PHOTONS = 144, 50, 1
# As many shots as a few seconds allow, within these bounds.
SECONDS, FEWEST_SHOTS, MOST_SHOTS = 2, 20_000, 400_000

_say = functools.partial(print, flush=True)


def run() -> None:
    """Print the demonstration."""
    source = GaussianSource.random(MODES, INPUTS, photons=PHOTONS)
    _say(
        f"Gaussian boson sampling: {INPUTS} squeezed inputs, a random interferometer that loses "
        f"half the photons,\nand {MODES} threshold detectors, which see "
        f"{source.state.mean_photons:.0f} photons on average.\n"
    )
    sampler = Sampler(source)
    _say(f"\n{sampler.check(len(_draw(sampler)))}")
    _say(
        "The rate and the correlation are the worst of all. A slope of 1 means that the shots have"
        "\nthe true cumulants; independent bits give 0."
    )
    state = f"gbs --random {MODES} --inputs {INPUTS} --photons {PHOTONS}"
    _say(
        "\nTry next:\n"
        f"  cumsample sample {state} -n 1e5 -o shots.npy\n"
        f"  cumsample validate {state} --samples shots.npy\n"
        "  cumsample sample gbs --help    (your own covariance, or an experiment's files)\n"
        "  cumsample sample --help        (quantum circuits, and shots from a device)"
    )


def _seconds(sampler: Sampler, n_shots: int) -> tuple[float, Bits]:
    start = time.perf_counter()
    bits = sampler.sample(n_shots, seed=1).bits
    return time.perf_counter() - start, bits


def _draw(sampler: Sampler) -> Bits:
    rate = FEWEST_SHOTS / _seconds(sampler, FEWEST_SHOTS)[0]
    n_shots = int(np.clip(round(rate * SECONDS, -3), FEWEST_SHOTS, MOST_SHOTS))
    seconds, bits = _seconds(sampler, n_shots)
    _say(
        f"Drew {n_shots:,} shots in {seconds:.2f} s: {n_shots / seconds:,.0f} a second, by "
        f"{sampler.method} at order {sampler.order}, on {sampler.threads} "
        f"thread{'s' if sampler.threads > 1 else ''}. The first three:"
    )
    for shot in bits[:3]:
        _say(f"  {''.join(map(str, shot[:64]))}...  {shot.sum()} clicks")
    return bits
