"""What an adapter's own readers and flags are made from."""

from ._archives import Content, is_workbook, unpacked
from ._arrays import array_shapes, blaming_damage, file_kind, read_array
from ._binary.containers import load_variable, sheet_as_text, variable_shapes
from ._cells import SPACES, is_number, number_in, shown, split, without_comment
from ._options import add_shot_options, shot_options
from ._stream import Chunk
from ._text.decoding import read_text, whole_text
from ._text.matrices import by_name

__all__ = [
    "SPACES",
    "Chunk",
    "Content",
    "add_shot_options",
    "array_shapes",
    "blaming_damage",
    "by_name",
    "file_kind",
    "is_number",
    "is_workbook",
    "load_variable",
    "number_in",
    "read_array",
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
