"""How a kind of source appears on the command line."""

import argparse
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, Self

from ..errors import InputError
from ..model import Model
from ..source import CumulantSource

if TYPE_CHECKING:
    from ..validation._suite import Suite

__all__ = ["Adapter", "ArrayPath", "InputPath", "count"]


class Adapter(ABC):
    """Register a subclass in the `cumsample.adapters` entry-point group.

    Help pages import its module, so it must leave heavy imports to `load`.
    """

    summary: ClassVar[str]
    #: The keywords of its methods' settings, each with the help of the flag of the same name.
    method_settings: ClassVar[Mapping[str, str]] = {}

    @abstractmethod
    def add_arguments(self, parser: argparse.ArgumentParser) -> None:
        """Declare the options that describe a source. Give files to read `type=InputPath`.

        Parameters
        ----------
        parser : argparse.ArgumentParser
            The parser of the command, for this kind of source.
        """

    @abstractmethod
    def load(self, arguments: argparse.Namespace) -> CumulantSource | Model:
        """The source that the options describe.

        Parameters
        ----------
        arguments : argparse.Namespace
            The parsed command line.
        """

    def load_source(self, arguments: argparse.Namespace) -> CumulantSource:
        """As `load`, for a command that needs cumulants.

        Parameters
        ----------
        arguments : argparse.Namespace
            The parsed command line.
        """
        source = self.load(arguments)
        if isinstance(source, Model):
            raise InputError("A saved model can only be sampled. Give its source or a table.")
        return source

    def describe(self, model: Model) -> list[str]:
        """Lines about a model from this adapter that the user should see before sampling.

        Parameters
        ----------
        model : Model
            The model that is about to draw.
        """
        return []

    def add_sample_arguments(self, parser: argparse.ArgumentParser) -> None:
        """Declare the options that this adapter adds to `cumsample sample`.

        Parameters
        ----------
        parser : argparse.ArgumentParser
            The parser of the command, for this kind of source.
        """
        return

    def exports(self, arguments: argparse.Namespace) -> dict[Path, Callable[[Model], bytes]]:
        """The files that those options ask for, each with what makes its content from the model.

        Parameters
        ----------
        arguments : argparse.Namespace
            The parsed command line.
        """
        return {}

    def add_validation_arguments(self, parser: argparse.ArgumentParser) -> None:
        """Declare the options that this adapter adds to `cumsample validate`.

        Parameters
        ----------
        parser : argparse.ArgumentParser
            The parser of the command, for this kind of source.
        """
        return

    def validation_suite(
        self, source: CumulantSource, arguments: argparse.Namespace
    ) -> "Suite | None":
        """The source's own tests, set up by those options.

        Parameters
        ----------
        source : CumulantSource
            What `load_source` returned.
        arguments : argparse.Namespace
            The parsed command line.
        """
        return source.validation_suite()

    def demo(self) -> None:
        """Print this adapter's part of `cumsample demo`. Most have none."""
        return


class InputPath(str):
    """The name of a file that a command reads, and so must never write over."""


class ArrayPath(InputPath):
    """FILE, or FILE:NAME for one array of several. As a string it is the file alone."""

    array_name: str | None = None

    @classmethod
    def parse(cls, text: str) -> Self:
        """The `type` of an option that names an array.

        Parameters
        ----------
        text : str
            What the user typed.
        """
        file, _, name = text.rpartition(":")
        is_named = not Path(text).exists() and Path(file).is_file()
        path = cls(file if is_named else text)
        path.array_name = name if is_named else None
        return path


def input_paths(arguments: argparse.Namespace) -> list[Path]:
    """Every file that the command line names as an input."""
    lists = [value if isinstance(value, list) else [value] for value in vars(arguments).values()]
    return [Path(value) for values in lists for value in values if isinstance(value, InputPath)]


def count(text: str) -> int:
    """The `type` of an option that takes a whole number such as 1000, 1e6 or 1_000_000.

    Parameters
    ----------
    text : str
        What the user typed.
    """
    try:
        number = Decimal(text)
        if 0 <= number < 10**18 and number == int(number):
            return int(number)
    except InvalidOperation:
        pass
    raise argparse.ArgumentTypeError(f"expected a whole number such as 1000 or 1e6, not {text!r}")


def add_output_arguments(parser: argparse.ArgumentParser, what: str, *, required: bool) -> None:
    """The options of every command that writes a file."""
    parser.add_argument("-o", "--output", type=Path, required=required, metavar="FILE", help=what)
    parser.add_argument("--overwrite", "--force", action="store_true", help="replace the output")
    parser.add_argument("--threads", type=int, metavar="N", help="default: every core")
    parser.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")
