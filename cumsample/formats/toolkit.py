"""What an adapter's own readers and flags are made from."""

from .archives import Content, is_workbook, unpacked
from .cells import SPACES, is_number, number_in, shown, split, without_comment
from .excel import sheet_as_text
from .matlab import load_variable, variable_shapes
from .options import add_shot_options, shot_options
from .sections import by_name
from .stream import Chunk
from .text import read_text, whole_text

__all__ = [
    "SPACES",
    "Chunk",
    "Content",
    "add_shot_options",
    "by_name",
    "is_number",
    "is_workbook",
    "load_variable",
    "number_in",
    "read_text",
    "sheet_as_text",
    "shot_options",
    "shown",
    "split",
    "unpacked",
    "variable_shapes",
    "whole_text",
    "without_comment",
]
