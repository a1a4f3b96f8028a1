"""Tables as spreadsheets save them: any common delimiter, titles, comments, decimal commas."""

from __future__ import annotations

import csv
import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

from obspy_hypoloc.exceptions import InputError
from obspy_hypoloc.io.text import Line

#: For each column that a reader knows, its spellings in lower case, without punctuation.
Spellings = Mapping[str, Collection[str]]

_DELIMITERS = (",", ";", "\t", "|", " ")
# A spreadsheet's #N/A or #DIV/0! is a bad value, not a remark.
_REMARK = re.compile(r"\s*(```|#(?!N/A|[A-Z]+(/0)?[!?]|##+\s*[,;\t]))")
_DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
_MAX_TITLE_LINES = 200


@dataclass(frozen=True)
class Row:
    line: Line
    cells: dict[str, str]

    def text(self, column: str) -> str:
        return self.cells.get(column, "")

    def real(self, column: str, low: float = -math.inf, high: float = math.inf) -> float:
        word = self.text(column)
        if _DECIMAL_COMMA.fullmatch(word):
            word = word.replace(",", ".")
        return self.line.real(word, column, low, high)


@dataclass(frozen=True)
class Header:
    """Where a table starts, and what its columns are."""

    line: Line
    delimiter: str
    #: Per cell: our name for it, or None.
    columns: list[str | None]
    unknown: list[str]

    def rows(self, lines: Sequence[Line]) -> Iterator[Row]:
        known = [column for column in self.columns if column]
        for column in {column for column in known if known.count(column) > 1}:
            raise self.line.error(f"two columns both mean {column}")
        heading = _cells(self.line.text, self.delimiter)
        for line in lines[self.line.number :]:
            cells = _cells(line.text, self.delimiter)
            if not any(cells) or _REMARK.match(line.text) or cells == heading:
                continue
            if any(cells[len(self.columns) :]):
                raise line.error(f"{len(cells)} values, but the header names {len(self.columns)}")
            yield Row(line, {c: cell for c, cell in zip(self.columns, cells, strict=False) if c})


def find_header(
    lines: Sequence[Line], spellings: Spellings, required: Collection[str]
) -> Header | None:
    """The first line that names every required column."""
    meanings = {word: column for column, words in spellings.items() for word in words}
    for line in lines[:_MAX_TITLE_LINES]:
        for delimiter in _DELIMITERS:
            cells = _cells(line.text.lstrip("# "), delimiter)
            columns = [meanings.get(re.sub(r"[^a-z0-9]", "", cell.lower())) for cell in cells]
            unknown = [
                cell for cell, column in zip(cells, columns, strict=True) if cell and not column
            ]
            # A remark can mention the columns too, but has other words besides.
            prose = delimiter == " " or line.text.lstrip().startswith("#")
            if set(required) <= set(columns) and not (prose and len(unknown) > 1):
                return Header(line, delimiter, columns, unknown)
    return None


def require_header(
    lines: Sequence[Line], spellings: Spellings, required: Collection[str]
) -> Header:
    if header := find_header(lines, spellings, required):
        return header
    raise InputError(f"{lines[0].file}: no line names the columns {', '.join(required)}")


def _cells(text: str, delimiter: str) -> list[str]:
    text = text.replace("\0", "")
    if delimiter == " ":
        text = text.strip().replace("\t", " ")
    try:
        row = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [text]
    return [cell.strip() for cell in row]
