"""Sample any distribution over bit strings from its low-order cumulants."""

import importlib
import importlib.util
import pkgutil
from typing import TYPE_CHECKING, Any

# A checkout in the working directory must not hide the installed backends and adapters.
__path__ = pkgutil.extend_path(__path__, __name__)

from ._compat import Choice
from ._version import __version__
from .errors import AccuracyWarning, CumsampleError, InputError, LimitError, UnavailableError

if TYPE_CHECKING:
    from .check import Check
    from .domain import Domain
    from .method import Method
    from .model import Model
    from .quantity import Quantity
    from .record import Record
    from .sampler import Sampler
    from .samples import Samples
    from .source import CumulantSource, Mixture
    from .table import CumulantTable, cumulants

__all__ = [
    "AccuracyWarning",
    "Check",
    "Choice",
    "CumsampleError",
    "CumulantSource",
    "CumulantTable",
    "Domain",
    "InputError",
    "LimitError",
    "Method",
    "Mixture",
    "Model",
    "Quantity",
    "Record",
    "Sampler",
    "Samples",
    "UnavailableError",
    "__version__",
    "cumulants",
]
# Each other name is in the module of the same name.
_HOMES = {
    "CumulantSource": "source",
    "Mixture": "source",
    "CumulantTable": "table",
    "cumulants": "table",
}


def __getattr__(name: str) -> Any:
    """Names and modules load on first use, so that `cumsample --help` need not wait for NumPy."""
    if name in __all__:
        return getattr(
            importlib.import_module(f".{_HOMES.get(name, name.lower())}", __name__), name
        )
    if name.isidentifier() and name[0] != "_" and importlib.util.find_spec(f"{__name__}.{name}"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
