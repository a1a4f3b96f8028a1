"""What the text readers share: decoding, numbers, and errors that name the file and line."""

from __future__ import annotations

import codecs
import logging
import math
import os
import re
from pathlib import Path
from typing import IO, Any, NamedTuple

from obspy_hypoloc.exceptions import InputError

#: ObsPy hands its plugins a path or an open file.
Source = str | os.PathLike[str] | IO[Any]

logger = logging.getLogger(__name__)

_HEAD_BYTES = 65536
# Codes and numbers are ASCII in any code page, so a wrong guess spoils only names and remarks.
_GUESSED_ENCODING = "cp1252"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NEWLINE = re.compile(r"\r*\n|\r")
# Word processors' spaces and minus sign, stray byte-order marks, and the DOS end-of-file mark.
_PLAIN = str.maketrans(
    {"\xa0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": None, "\u200b": None, "\x1a": None}
)


class Line(NamedTuple):
    """A line of a file, which knows where it came from."""

    file: str
    number: int
    text: str

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.file}, line {self.number}: {problem}")

    def real(
        self, word: str, meaning: str, low: float = -math.inf, high: float = math.inf
    ) -> float:
        """A finite number in a range."""
        try:
            value = float(word.replace("_", "?").replace("D", "e").replace("d", "e"))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            hint = "; use a decimal point and no thousands separator" if "," in word else ""
            raise self.error(
                f"{meaning} is {word!r}, not a number{hint}" if word else f"{meaning} is missing"
            )
        if not low <= value <= high:
            raise self.error(f"{meaning} is {word}, outside {low:g} to {high:g}")
        return value


def name_of(source: Source) -> str:
    if isinstance(source, str | os.PathLike):
        return os.fspath(source)
    return str(getattr(source, "name", "<stream>"))


def read_bytes(source: Source, limit: int = -1) -> bytes:
    try:
        if isinstance(source, str | os.PathLike):
            with Path(source).open("rb") as file:
                return file.read(limit)
        data = source.read(limit)
    except OSError as error:
        raise InputError(f"{name_of(source)}: {error.strerror or error}") from error
    return data.encode() if isinstance(data, str) else data


def read_lines(source: Source) -> list[Line]:
    data = read_bytes(source)
    lines = _split(name_of(source), data)
    if _encoding(data) == _GUESSED_ENCODING:
        for line in lines:
            if not line.text.partition("#")[0].isascii():
                logger.warning("%s", line.error("not UTF-8, so read as Western European text"))
                break
    return lines


def first_lines(source: Source) -> list[Line]:
    """The start of a file, for telling its format. Never raises, and rewinds an open file."""
    try:
        if isinstance(source, str | os.PathLike):
            data = read_bytes(source, _HEAD_BYTES)
        else:
            position = source.tell()
            try:
                data = read_bytes(source, _HEAD_BYTES)
            finally:
                source.seek(position)
        lines = _split(name_of(source), data)
    except Exception:  # ObsPy asks about everybody's files, and objects that are not files.
        return []
    return lines[:-1] if len(data) >= _HEAD_BYTES else lines


def _split(name: str, data: bytes) -> list[Line]:
    text = data.decode(_encoding(data), errors="replace")
    text = text.translate(_PLAIN) if not text.isascii() or "\x1a" in text else text
    return [Line(name, number, line) for number, line in enumerate(_NEWLINE.split(text), 1)]


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    start = data[:40]
    for zeros, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if zeros and not any(zeros):
            return encoding
    try:
        data.decode()
    except UnicodeDecodeError:
        return _GUESSED_ENCODING
    return "utf-8"
