"""What a graph takes in time and memory. No clock is read."""

import numpy as np

from .graph import Graph
from .model import PathsModel
from .schedule import SEND, sends_per_layer

# What one core takes a shot: for a step, for a pass over an entry, and for noise.
_STEP, _ENTRY, _WEIGHT, _PLACE = 1.2e-8, 6e-10, 3e-8, 6e-9
# The passes of a message besides one for each layer.
_PASSES = 3
_BYTES_PER_ENTRY, _BYTES_PER_STEP = 128, 120


def graph_seconds(graph: Graph, radius: int, n_places: int) -> float:
    """The rough time of a shot, before its steps are known."""
    total = 0.0
    for link in graph.links:
        for layers, masks in enumerate(zip(*link.masks, strict=True), 1):
            digits = max(layers, *(mask.bit_length() for mask in masks))
            total += _STEP + _ENTRY * (layers + _PASSES) * 2**digits
    own = _STEP * 2 * sum(graph.lengths) + _noise_seconds(graph.recipe.size, n_places)
    return total * sends_per_layer(graph, radius) + own


def model_seconds(model: PathsModel) -> float:
    """The rough time of a shot."""
    _, edges, layers, _ = model.steps[model.steps[:, 0] == SEND].T
    # Paths grow in step with the layers, to their whole length.
    ends = np.maximum(model.digits[model.targets[edges]], model.digits[model.targets[edges ^ 1]])
    sizes = np.exp2(np.maximum(layers, ends * layers / np.diff(model.layer_starts)[edges >> 1]))
    noise = _noise_seconds(model.recipe.size, model.errors.n_places)
    return float(_STEP * len(model.steps) + _ENTRY * (sizes * (layers + _PASSES)).sum() + noise)


def graph_bytes(graph: Graph, radius: int, threads: int) -> int:
    """The memory of the steps, and of each thread's messages."""
    entries = sum(2 << len(link.levels) for link in graph.links) + graph.recipe.size
    entries += sum(3 << digits for digits in graph.digits)
    return threads * entries * _BYTES_PER_ENTRY + n_steps(graph, radius) * _BYTES_PER_STEP


def n_steps(graph: Graph, radius: int) -> int:
    """About how many steps a shot has."""
    return int(len(graph.matrices) * sends_per_layer(graph, radius))


def longest_path(graph: Graph) -> int:
    """The most digits of any node or message."""
    return max([*graph.digits, *(len(link.levels) for link in graph.links)], default=0)


def _noise_seconds(n_weights: int, n_places: int) -> float:
    return _WEIGHT * n_weights + _PLACE * n_places if n_places else 0.0
