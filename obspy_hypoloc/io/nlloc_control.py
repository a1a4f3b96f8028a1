"""The statements of a NonLinLoc control file, with INCLUDE followed."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from obspy_hypoloc.io.text import Line, read_lines

# Only a control file has these; what else it has may lie behind an INCLUDE.
_CONTROL_KEYWORDS = {"GTFILES", "LOCFILES", "VGOUT"}


class Statement(NamedTuple):
    keyword: str
    words: list[str]
    line: Line

    def require(self, count: int, layout: str) -> None:
        if len(self.words) < count:
            raise self.line.error(f"{self.keyword} needs {layout}")


def own_statements(lines: Sequence[Line]) -> Iterator[Statement]:
    for line in lines:
        if words := line.text.partition("#")[0].split():
            yield Statement(words[0].upper(), words[1:], line)


def statements(lines: Sequence[Line], within: tuple[Path, ...] = ()) -> Iterator[Statement]:
    for statement in own_statements(lines):
        if statement.keyword != "INCLUDE":
            yield statement
            continue
        statement.require(1, "a file name")
        path = find_file(statement.words[0], statement.line)
        if path.resolve() in within:
            raise statement.line.error(f"{path} includes itself")
        yield from statements(read_lines(path), (*within, path.resolve()))


def find_file(name: str, line: Line) -> Path:
    """NonLinLoc counts paths from where it runs, which is often the control file's parent."""
    folder = Path(line.file).parent
    for base in (folder, Path(), folder / ".."):
        if (base / name).is_file():
            return base / name
    raise line.error(f"cannot find {name}")


def may_hold(lines: Sequence[Line], keywords: Collection[str]) -> bool:
    """Whether these lines look like a control file that has one of the statements."""
    found = {statement.keyword for statement in own_statements(lines) if statement.words}
    return bool(found & set(keywords)) or ("INCLUDE" in found and bool(found & _CONTROL_KEYWORDS))
