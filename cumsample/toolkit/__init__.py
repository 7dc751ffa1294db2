"""What adapters and backends, ours or a third party's, may import beside the public types.

Importing it loads neither Numba nor SciPy. `cumsample.toolkit.jit` has the tools for compiled
kernels. The guide to extending cumsample says what each name is for.
"""

from .._methods.exact import MAX_EXACT_BITS
from .._methods.mixture import no_hidden_variable
from .._methods.network import Network, conditional_of_last, exact_network
from .._methods.window import (
    MAX_TRIPLES,
    MAX_WINDOW,
    Window,
    dependence_matrix,
    drawing_sequence,
    select_parents,
)
from .._sampling.feasibility import checked_order
from .._sampling.parts import Parts
from .._sampling.pilot import PILOT_SECONDS, can_be_checked
from .._sampling.trial import check_model, pilot_shots, unchecked_model
from .._sampling.true_values import MAX_CHECKED_PAIRS
from .._selection import Conserved
from .._utils.arguments import number_array, one_of, whole_number
from .._utils.arrays import Array, Bits, Flags, Floats, Floats32, Indices, digest
from .._utils.files import PathLike, existing_file
from .._utils.limits import available_memory, format_bytes, format_seconds, require_memory
from .._utils.moments import all_patterns, by_mask, cumulants_from_moments, members, walsh_hadamard
from .._utils.parallel import ordered_map, thread_count, using_threads
from .._utils.plugins import require_extra
from .._utils.store import Storable
from .._utils.subsets import (
    all_subsets,
    binomials,
    checked_subsets,
    descending,
    ending_at,
    rank,
    subset_chunks,
    unrank,
)
from .._utils.uniforms import checked_seed, shot_uniforms, stream_at
from ..check import Figure
from ..domain import Conditioned, Part, domain_of
from ..method import (
    EVERY_ORDER,
    METHODS,
    Kernel,
    Offer,
    Setting,
    fastest_first,
    method_named,
    seconds_per_shot,
)
from ..model import DEFAULT_FLOOR, warn_of_doubts
from ..progress import progress_bar
from ..source import SHOTS_PER_FILL
from ..statistics import tolerances
from ..table import MAX_FLOAT64_ENTRIES, MAX_ORDER, table_bytes

__all__ = [
    "DEFAULT_FLOOR",
    "EVERY_ORDER",
    "MAX_CHECKED_PAIRS",
    "MAX_EXACT_BITS",
    "MAX_FLOAT64_ENTRIES",
    "MAX_ORDER",
    "MAX_TRIPLES",
    "MAX_WINDOW",
    "METHODS",
    "PILOT_SECONDS",
    "SHOTS_PER_FILL",
    "Array",
    "Bits",
    "Conditioned",
    "Conserved",
    "Figure",
    "Flags",
    "Floats",
    "Floats32",
    "Indices",
    "Kernel",
    "Network",
    "Offer",
    "Part",
    "Parts",
    "PathLike",
    "Setting",
    "Storable",
    "Window",
    "all_patterns",
    "all_subsets",
    "available_memory",
    "binomials",
    "by_mask",
    "can_be_checked",
    "check_model",
    "checked_order",
    "checked_seed",
    "checked_subsets",
    "conditional_of_last",
    "cumulants_from_moments",
    "dependence_matrix",
    "descending",
    "digest",
    "domain_of",
    "drawing_sequence",
    "ending_at",
    "exact_network",
    "existing_file",
    "fastest_first",
    "format_bytes",
    "format_seconds",
    "members",
    "method_named",
    "no_hidden_variable",
    "number_array",
    "one_of",
    "ordered_map",
    "pilot_shots",
    "progress_bar",
    "rank",
    "require_extra",
    "require_memory",
    "seconds_per_shot",
    "select_parents",
    "shot_uniforms",
    "stream_at",
    "subset_chunks",
    "table_bytes",
    "thread_count",
    "tolerances",
    "unchecked_model",
    "unrank",
    "using_threads",
    "walsh_hadamard",
    "warn_of_doubts",
    "whole_number",
]
