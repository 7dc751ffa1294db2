"""The manual's site. From the checkout: sphinx-build -W -c docs . build/site

The checkout is the source folder, so that links lead to the same pages there and on the site.
"""

import argparse
import os
import shutil
import textwrap
from pathlib import Path

import cumsample
from cumsample.cli.main import COMMANDS, build_parser

project, release = "cumsample", cumsample.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
root_doc = "README"
include_patterns = ["*.md", "docs/**"]
exclude_patterns = [".*", "build"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "none"
# Types hold shapes, whose names must not become links.
napoleon_use_param = napoleon_use_rtype = False

html_theme, html_title = "furo", f"cumsample {release}"
html_show_copyright = html_copy_source = False

CONTENTS = {
    "Tutorials": "tutorials/: gbs single-photons qaoa iqp surrogate own-source",
    "Guides": "guides/: start check methods gbs graphs single-photons circuits deep-circuits iqp "
    "device-data validation formats long-runs gpu extending",
    "Theory": "theory/: cumulants general-methods gaussian-methods single-photon-methods "
    "circuit-methods angle-mixture error-models validation notation paper",
    "Reference": "reference/: api commands extending errors-and-limits",
    "Project": ": benchmarks ../CHANGELOG ../CONTRIBUTING",
}


def contents():
    for caption, listing in CONTENTS.items():
        folder, names = listing.split(": ")
        pages = "\n".join(f"docs/{folder}{name}" for name in names.split())
        yield f"```{{toctree}}\n:hidden:\n:caption: {caption}\n{pages}\n```\n"


def help_pages(parser, depth=0):
    """The help of each command for each kind of source."""
    groups = [one for one in parser._actions if isinstance(one, argparse._SubParsersAction)]
    if not groups:
        text = textwrap.indent(parser.format_help(), "   ")
        yield f"{parser.prog}\n{'-' * len(parser.prog)}\n\n.. code-block:: text\n\n{text}"
    for inner in groups[0].choices.values() if groups else ():
        if depth or inner.get_default("run"):
            yield from help_pages(inner, depth + 1)


def add_generated_text(app, page, source):
    if page == root_doc:
        source[0] += "\n" + "\n".join(contents())
    if page == "docs/reference/commands":
        os.environ["COLUMNS"] = "88"
        pages = (text for name in COMMANDS for text in help_pages(build_parser([name])))
        source[0] += "\n" + "\n".join(pages)


def add_index(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", add_generated_text)
    app.connect("build-finished", add_index)
