"""Saved tables and models as sources on the command line."""

import argparse

from .._utils import store
from ..model import Model
from ..table import CumulantTable
from .adapter import Adapter, InputPath


class TableAdapter(Adapter):
    """`cumsample sample table FILE`."""

    summary = "a table saved by `cumsample cumulants`"

    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("file", type=InputPath, help=self.summary)

    def load(self, arguments: argparse.Namespace) -> CumulantTable | Model:
        saved = Model if store.kind_of(arguments.file) == "model" else CumulantTable
        return saved.load(arguments.file)


class ModelAdapter(TableAdapter):
    """`cumsample sample model FILE`."""

    summary = "a model saved by --save-model"
