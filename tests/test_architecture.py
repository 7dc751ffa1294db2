"""What stays unloaded, and what plug-ins may import. import-linter checks the layers."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import cumsample

ROOT = Path(__file__).resolve().parents[1]
HEAVY = {"cupy", "dask", "distributed", "matplotlib", "numba", "qiskit", "scipy", "thewalrus"}


def test_the_citation_has_the_version():
    assert f"version: {cumsample.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


@pytest.mark.parametrize(
    "words", [["--help"], ["sample", "--help"], ["cumulants", "circuit", "--help"]]
)
def test_help_loads_nothing_heavy(words):
    command = [sys.executable, "-X", "importtime", "-m", "cumsample", *words]
    done = subprocess.run(command, capture_output=True, text=True, check=True, cwd=ROOT)
    loaded = {line.split("|")[-1].strip().partition(".")[0] for line in done.stderr.splitlines()}
    assert "cumsample" in loaded
    assert not loaded & HEAVY


def test_no_installed_name_slips_past_the_contracts():
    """The contracts know adapters/ and backends/ only by the names of their folders."""
    barred = {
        "cumsample": "adapters|backends",
        "backends": "adapters|backends",
        "adapters": "adapters",
    }
    for folder, names in barred.items():
        pattern = re.compile(rf"^ *(from|import) (cumsample\.|\.+)({names})\b", re.MULTILINE)
        files = (ROOT / folder).rglob("*.py")
        assert not [file for file in files if pattern.search(file.read_text("utf-8"))]


def private_imports(code, depth):
    """The private paths outside its own plug-in that a file imports.

    The file lies `depth` folders down in its plug-in, so more leading dots than that lead outside.
    """
    paths = []
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.Import):
            paths += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and not 0 < node.level <= depth:
            start = "." * node.level + (f"{node.module}." if node.module else "")
            paths += [start + alias.name for alias in node.names]
    ours = [path for path in paths if path.startswith(("cumsample.", "."))]
    return [path for path in ours if re.search(r"\._(?!_)", path)]


@pytest.mark.parametrize("folder", ["adapters", "backends"])
def test_plug_ins_import_only_public_modules_and_toolkits(folder):
    files = [file.relative_to(ROOT) for file in (ROOT / folder).rglob("*.py")]
    assert files
    breaches = [
        f"{file}: {path}"
        for file in files
        for path in private_imports((ROOT / file).read_text("utf-8"), len(file.parts) - 2)
    ]
    assert not breaches


@pytest.mark.parametrize(
    ("code", "is_breach"),
    [
        ("import cumsample._utils.files", True),
        ("from cumsample import _compat", True),
        ("def late():\n    from cumsample.formats._stream import Chunk", True),
        ("from cumsample.backends.numba._walk import WalkKernel", True),
        ("from ..._utils import limits", True),
        ("from ._source import GaussianSource", False),
        ("from cumsample import __version__", False),
        ("from cumsample.toolkit.jit import compiled", False),
    ],
)
def test_a_private_import_is_noticed_however_it_is_written(code, is_breach):
    assert bool(private_imports(code, depth=1)) == is_breach
