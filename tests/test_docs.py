"""Run the manual: each page's `python` and `sh` blocks, in order, in an empty folder."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from cumsample.method import METHODS

ROOT = Path(__file__).resolve().parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
# Installing, Slurm, the GPU and the benchmarks stand in `console` blocks, which do not run here.
NOT_RUN = re.compile(r"pip |pytest|sphinx|\.ci/run|benchmarks/|sbatch|srun|#SBATCH|cupy|dask ")


def blocks(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


def name(page):
    return page.relative_to(ROOT).as_posix()


def examples():
    for page in PAGES:
        if {"python", "sh"} & set(dict(blocks(page))):
            is_quick = page.name in ("README.md", "formats.md", "gpu.md")
            yield pytest.param(page, marks=[] if is_quick else [pytest.mark.slow])


@pytest.mark.parametrize("page", list(examples()), ids=name)
def test_the_examples_run(page, tmp_path):
    script = ["import subprocess as _subprocess"]
    for language, code in blocks(page):
        if language == "python":
            script.append(code)
        elif language == "sh":
            script.append(f"_subprocess.run(['bash', '-ec', {code!r}], check=True)")
    (tmp_path / "page.py").write_text("\n".join(script), encoding="utf-8")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        # With -c there is no main file for the worker processes of a cluster to import again.
        [sys.executable, "-c", "exec(compile(open('page.py', 'rb').read(), 'page.py', 'exec'))"],
        cwd=tmp_path,
        env=os.environ | {"PATH": path, "MPLBACKEND": "agg"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_no_other_code_escapes(page):
    for language, code in blocks(page):
        assert language in ("python", "sh", "text", "toml", "json", "console"), code
        assert language != "console" or NOT_RUN.search(code), code


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text("utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    text = BLOCK.sub("", page.read_text(encoding="utf-8"))
    for file, anchor in re.findall(r"\]\((?!https?:)([\w./-]*)#?([\w-]*)\)", text):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), (file, anchor)


def test_every_method_is_in_the_table_of_methods():
    table = (ROOT / "docs/guides/methods.md").read_text(encoding="utf-8")
    assert not [method for method in METHODS if f"`{method}`" not in table]
    keywords = {method.setting.keyword for method in METHODS.values() if method.setting}
    assert not [keyword for keyword in keywords if f"`{keyword}`" not in table]
