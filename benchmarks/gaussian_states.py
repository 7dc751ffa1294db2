"""What `auto` takes for ordinary Gaussian states, how long it needs to choose, and how close it is.

python benchmarks/gaussian_states.py [WORD ...]    runs the states whose names hold one of the words

The check at the end is longer than the pilot that made the choice.
"""

import sys
import time

import networkx as nx
import numpy as np
from common import data_file, jiuzhang
from scipy.linalg import block_diag
from scipy.stats import unitary_group

import cumsample
from cumsample.adapters.gbs import GaussianSource, read_graph, read_matrix

experiment, graph, haar = (
    GaussianSource.from_experiment,
    GaussianSource.from_graph,
    GaussianSource.random,
)


def unitary(size, seed=0):
    return unitary_group.rvs(size, random_state=seed)


def mixed_twins(pairs, r, efficiency=1, **options):
    """The same unitary on the signals and on the idlers."""
    matrix = np.kron(unitary(pairs), np.eye(2)) * np.sqrt(efficiency)
    return experiment(np.broadcast_to(r, pairs), matrix, True, **options)


def chip(modes, depth, r, efficiency, **options):
    """A few layers of couplers between neighbours."""
    matrix = np.eye(modes) * np.sqrt(efficiency)
    for layer in range(depth):
        couplers = [unitary(2, layer * modes + k) for k in range((modes - layer % 2) // 2)]
        layout = block_diag(np.eye(layer % 2), *couplers)
        matrix = matrix @ block_diag(layout, np.eye(modes - len(layout)))
    return experiment(np.full(modes, r), matrix, False, **options)


def borealis(name):
    r, *parts = (
        data_file(f"borealis/{name}/{n}.csv") for n in ("squeezing", "matrix_re", "matrix_im")
    )
    return experiment(read_matrix(r), read_matrix(*parts), False, rows="outputs", resolving=True)


def lossy(modes, r, efficiency, **options):
    return experiment(r, unitary(modes)[: len(r)] * np.sqrt(efficiency), False, **options)


STATES = {
    "P65-5": lambda: jiuzhang("P65-5"),
    "P65-2": lambda: jiuzhang("P65-2"),
    "Jiuzhang 1.0": lambda: jiuzhang("1.0"),
    "like Jiuzhang 3.0": lambda: haar(144, 50, photons=0.8, transmission=0.43, bins=8),
    **{
        f"counts, Borealis {name}": lambda name=name: borealis(name)
        for name in ("M16", "M72", "M216")
    },
    **{
        f"random 60, r = {r}, {fraction:.0%} seen": lambda r=r, fraction=fraction: haar(
            60, 20, squeezing=r, transmission=fraction
        )
        for r in (0.3, 0.8, 1.5)
        for fraction in (0.3, 0.6, 0.9, 1)
    },
    "lossless 80": lambda: haar(80, 20, squeezing=1.4, transmission=1),
    "lossless 200": lambda: haar(200, 50, squeezing=1.4, transmission=1),
    "large, few photons": lambda: haar(2000, 20, squeezing=0.5),
    "large, little loss": lambda: haar(1000, 100, transmission=0.9),
    "large, 5,000 modes": lambda: haar(5000, 50, squeezing=1.8),
    "one strong squeezer": lambda: haar(100, 1, squeezing=2.5, transmission=0.9),
    "uneven squeezers": lambda: lossy(50, [2.5] + [0.3] * 15, 0.8),
    "displaced": lambda: lossy(50, [0.6] * 20, 0.9, displacements=0.7),
    "thermal": lambda: lossy(50, [0] * 20, 0.9, thermal=0.5),
    "dark counts": lambda: haar(60, 20, squeezing=0.5, transmission=0.9, dark_counts=0.02),
    "groups": lambda: haar(120, 30, transmission=0.7, groups=4),
    "graph, planted": lambda: graph(read_graph(data_file("graphs/planted.txt")), 8),
    "graph, G(300, 1/4)": lambda: graph(nx.gnp_random_graph(300, 0.25, seed=1), 10),
    "graph, ring": lambda: graph(nx.cycle_graph(100), 20),
    "graph, grid": lambda: graph(nx.grid_2d_graph(8, 8), 10),
    "graph, star": lambda: graph(nx.star_graph(50), 6),
    "graph, hubs, lossy": lambda: graph(nx.barabasi_albert_graph(80, 3, seed=1), 12, 0.5),
    "graph, bipartite": lambda: graph(nx.bipartite.random_graph(25, 35, 0.3, seed=1), 10),
    "graph, complete": lambda: graph(nx.complete_graph(40), 10),
    "graph, 3-regular": lambda: graph(nx.random_regular_graph(3, 60, seed=1), 16),
    "graph, 3-regular, many photons": lambda: graph(nx.random_regular_graph(3, 100, seed=1), 60),
    "graph, tree": lambda: graph(nx.balanced_tree(2, 6), 20),
    "graph, weighted": lambda: graph(nx.les_miserables_graph(), 8),
    "graph, complex": lambda: graph(unitary(50) @ np.diag(np.arange(50)) @ unitary(50).T, 15),
    "graph, loops": lambda: graph(nx.to_numpy_array(nx.cycle_graph(50)) + np.eye(50), 12),
    "graph, caves": lambda: graph(nx.connected_caveman_graph(8, 8), 20),
    "graph, disconnected": lambda: graph(nx.gnp_random_graph(200, 0.007, seed=1), 12),
    "graph, large and sparse": lambda: graph(nx.random_regular_graph(4, 1000, seed=1), 20),
    "graph, counts": lambda: graph(nx.karate_club_graph(), 6, resolving=True),
    "twins, 500 pairs": lambda: experiment(np.linspace(0.2, 2, 500), 0.9 * np.eye(1000), True),
    "twins, mixed": lambda: mixed_twins(30, 0.3),
    "twins, mixed, many photons": lambda: mixed_twins(30, np.linspace(0.5, 1, 30)),
    "twins, mixed, lossy": lambda: mixed_twins(30, 0.8, 0.5),
    "chip, shallow": lambda: chip(100, 2, 0.8, 0.8),
    "chip, deeper": lambda: chip(60, 8, 0.6, 1),
    "blocks": lambda: experiment([0.8] * 90, block_diag(*map(unitary, [30] * 3, range(3))), False),
    "counts, twins": lambda: experiment([1] * 40, np.eye(80), True, resolving=True),
    "counts, mixed twins": lambda: mixed_twins(15, 0.4, resolving=True),
    "counts, lossless": lambda: haar(40, 10, transmission=1, resolving=True),
    "counts, many photons": lambda: haar(6, 3, squeezing=1.5, transmission=0.8, resolving=True),
    "counts, displaced": lambda: lossy(12, [0.2] * 12, 1, displacements=1, resolving=True),
}


def main(words):
    for name, make in STATES.items():
        if words and not any(word in name for word in words):
            continue
        source = make()
        start = time.process_time()
        sampler = cumsample.Sampler(source)
        seconds, check = time.process_time() - start, sampler.check()
        slopes = [
            f"{one.found:.3f} ± {one.error:.3f}" for one in check.figures if "slope" in one.name
        ]
        print(f"{name:30}{sampler.method:>14} {sampler.order:<2}{seconds:5.1f} CPU s  ", *slopes)
        sys.stdout.flush()
        for line in [sampler.reason] * (
            "fastest candidate that passed the check." not in sampler.reason
        ):
            print("   ", line)
        for miss in check.misses:
            print("    MISSED:", miss, flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
