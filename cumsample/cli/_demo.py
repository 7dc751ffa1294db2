"""`cumsample demo`."""

import argparse

from .._utils import plugins


def run(arguments: argparse.Namespace) -> None:
    """Let each adapter that has a demonstration give it."""
    for name in plugins.names("adapters"):
        plugins.load("adapters", name)().demo()
