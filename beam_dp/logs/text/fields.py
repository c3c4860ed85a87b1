"""Text to lines, and a line to fields."""

import csv
import re

from beam_dp.spec import limits

GAPS = "  "  # the delimiter of aligned columns, whose fields may hold single spaces
_BLANKS = {" ": re.compile(r"[ \t]+"), GAPS: re.compile(r"[ \t]{2,}|\t")}

csv.field_size_limit(max(csv.field_size_limit(), 2 * limits.LINE_BYTES))


def split_lines(text: str) -> list[str]:
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").split("\n")


def is_spaced(delimiter: str) -> bool:
    return delimiter in _BLANKS


def split_fields(line: str, delimiter: str) -> tuple[list[str], bool]:
    """The fields, and whether the last one has a quote that is not closed."""
    if delimiter in _BLANKS:
        line = line.strip(" \t")
        if '"' not in line:
            return _BLANKS[delimiter].split(line), False
    elif '"' not in line:
        return line.split(delimiter), False
    # The reader takes the second line only if it is still inside quotes after the first.
    reader = csv.reader([line + "\n", '"'], delimiter=delimiter[0], skipinitialspace=True)
    try:
        return next(reader), reader.line_num > 1
    except csv.Error:  # a line break outside quotes
        return [line], False


def is_filler(fields: list[str]) -> bool:
    """Blank, or Excel's note of the separator."""
    return not any(map(str.strip, fields)) or (
        len(fields) <= 2 and fields[0].lower().startswith("sep=")
    )
