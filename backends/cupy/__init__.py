"""The GPU backend: CUDA kernels and cuBLAS through CuPy, in float32, on every visible GPU."""

from cumsample import Model, UnavailableError
from cumsample.backend import ModularBackend
from cumsample.toolkit import Kernel

from ._discovery import is_expected, working_devices


class CupyBackend(ModularBackend):
    """Each kernel compiles on its first use, and CuPy caches it on disk."""

    name = "cupy"
    priority = 20

    def unavailable(self) -> str | None:
        try:
            working_devices()
        except UnavailableError as error:
            return str(error)
        return None

    def notice(self) -> str | None:
        reason = self.unavailable() if is_expected() else None
        return reason and f"The CPU draws these shots. {reason}"

    def verify(self, model: Model, kernel: Kernel) -> None:
        from ._comparison import compare_with_cpu

        compare_with_cpu(model, kernel)

    def versions(self) -> dict[str, str]:
        return dict(working_devices()[0].versions)
