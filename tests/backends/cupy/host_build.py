"""CUDA source built for the host, with the declarations that arguments are checked against."""

import ctypes
import re
import subprocess
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
SCALARS = {
    "bool": np.bool_,
    "unsigned char": np.uint8,
    "int": np.int32,
    "long long": np.int64,
    "float": np.float32,
    "double": np.float64,
}
_DECLARATION = r"(?:const )?(\w[\w ]*?\*?) (\w+)"
_COMPILE = ["g++", "-std=c++17", "-fPIC", "-Wall", "-Wextra", "-Werror"]


def _run(*command):
    # NVRTC resets the locale to C, which cannot decode the quotation marks in g++'s errors.
    result = subprocess.run(command, capture_output=True, encoding="utf-8", check=False)
    assert result.returncode == 0, result.stderr


class HostLibrary:
    """`parameters` holds each kernel's types, and `fields` each struct's types and names."""

    def __init__(self, source, stem, watcher):
        self.parameters = {
            name: [kind for kind, _ in re.findall(_DECLARATION + r"(?:,\s*|$)", listed)]
            for name, listed in re.findall(r"^KERNEL (\w+)\((.*?)\)", source, re.M | re.S)
        }
        self.fields = {
            name: re.findall(rf"^    {_DECLARATION};$", body, re.M)
            for name, body in re.findall(r"^struct (\w+) \{(.*?)^\};", source, re.M | re.S)
        }
        entries = "".join(f"ENTRY({name})\n" for name in self.parameters)
        sizes = "".join(
            f"static_assert(sizeof({name}) == {self.layout(name).itemsize});\n"
            for name in {kind for kinds in self.parameters.values() for kind in kinds}
        )
        code, compiled, linked = (stem.with_suffix(suffix) for suffix in (".cpp", ".o", ".so"))
        code.write_text(f'#include "{HERE / "shim.h"}"\n{source}\n{entries}{sizes}')
        _run(*_COMPILE, "-O1", "-fsanitize=thread", "-c", code, "-o", compiled)
        _run("g++", "-shared", "-Wl,-Bsymbolic,-z,defs", compiled, watcher, "-o", linked)
        self.code = ctypes.CDLL(str(linked))
        self.code.run.restype = ctypes.c_char_p

    def layout(self, kind):
        """The NumPy type that has the bytes of a C type."""
        if kind in self.fields:
            members = [(name, self.layout(member)) for member, name in self.fields[kind]]
            return np.dtype(members, align=True)
        return np.dtype(np.uintp if kind.endswith("*") else SCALARS[kind])

    def pointers(self, kind, value):
        """The element type and the address of every pointer in an argument."""
        if kind.endswith("*"):
            yield SCALARS[kind[:-1]], int(value)
        for member, name in self.fields.get(kind, ()):
            yield from self.pointers(member, value[name])


class HostCompiler:
    """Builds each source once."""

    def __init__(self, folder):
        self._folder = folder
        self._libraries = {}
        self._watcher = folder / "watcher.o"
        _run(*_COMPILE, "-O2", "-c", HERE / "watcher.cpp", "-o", self._watcher)

    def build(self, source):
        if source not in self._libraries:
            stem = self._folder / f"program{len(self._libraries)}"
            self._libraries[source] = HostLibrary(source, stem, self._watcher)
        return self._libraries[source]
