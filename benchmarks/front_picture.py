"""The README's picture: the cumulants of shots of Jiuzhang 2.0 against the true ones."""

import sys

import matplotlib.pyplot as plt
import numpy as np
from common import jiuzhang

from cumsample import Sampler, cumulants
from cumsample.statistics import Tally
from cumsample.toolkit import unrank

source = jiuzhang("P65-5")
shots = Sampler(source).sample(3_000_000, seed=1).bits
table = cumulants(source, 4)
figure, axes = plt.subplots(1, 3, figsize=(9, 2.9), layout="constrained")
for order, ax in enumerate(axes, start=2):
    largest = np.argsort(-abs(table.of_order(order)))[:1000]
    subsets, true = unrank(largest, source.n_bits, order), table.of_order(order)[largest]
    found = Tally(source.n_bits, 0, [subsets]).add(shots).cumulants(subsets)
    ax.plot(1e3 * true, 1e3 * found, ".", markersize=3)
    ax.axline((0, 0), slope=1, color="black", linewidth=0.7)
    ax.set(title=f"Largest cumulants of order {order}", xlabel="exact, × 1,000")
axes[0].set_ylabel("in the shots, × 1,000")
figure.savefig(sys.argv[1], dpi=80)
