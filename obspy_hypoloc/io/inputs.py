"""Read the event and station files named on a command line, whatever their formats."""

from __future__ import annotations

import glob
import logging
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from obspy import Catalog, read_events, read_inventory

from obspy_hypoloc.adapters.inventory import sensors_of
from obspy_hypoloc.adapters.picks import readings_of
from obspy_hypoloc.exceptions import InputError
from obspy_hypoloc.io import gtsrce, nlloc_phases, quakeml
from obspy_hypoloc.io.text import read_bytes
from obspy_hypoloc.observations.reading import EventReadings
from obspy_hypoloc.observations.stations import Sensor, StationIndex

logger = logging.getLogger(__name__)

_MAX_WARNINGS = 5


class UnknownFormatError(InputError):
    """No reader recognises the file."""


class EventFile:
    """A file of events. ObsPy objects are built only if they are needed."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.events: list[EventReadings]
        if nlloc_phases.is_nlloc_phases(path):
            self.events = nlloc_phases.read_readings(path)
        else:
            self.events = [readings_of(event) for event in self.catalog]

    @cached_property
    def catalog(self) -> Catalog:
        if nlloc_phases.is_nlloc_phases(self.path):
            return nlloc_phases.read_nlloc_phases(self.path)
        if quakeml.is_quakeml(self.path):
            return _through_obspy(lambda _: quakeml.read_quakeml(self.path), self.path, "an event")
        return _through_obspy(read_events, self.path, "an event")


def read_event_files(paths: Sequence[Path]) -> list[EventFile]:
    files = list(_each_file(paths, EventFile))
    counts = Counter(event.event_id for file in files for event in file.events)
    if repeated := [event_id for event_id, count in counts.items() if count > 1]:
        logger.warning("%d event ids occur more than once, such as %s", len(repeated), repeated[0])
    return files


def read_stations(paths: Sequence[Path]) -> StationIndex:
    index = StationIndex(sensor for sensors in _each_file(paths, _sensors) for sensor in sensors)
    if not len(index):
        raise InputError(f"{', '.join(map(str, paths))}: there are no stations")
    return index


def _sensors(path: Path) -> list[Sensor]:
    if gtsrce.is_gtsrce(path):
        return gtsrce.read_sensors(path)
    return list(sensors_of(_through_obspy(read_inventory, path, "a station")))


def _each_file(paths: Sequence[Path], read: Callable[[Path], Any]) -> Iterator[Any]:
    """Read files, and the files under folders. A folder may hold other things too."""
    for path in paths:
        if not path.is_dir():
            yield read(path)
            continue
        found = False
        for file in sorted(path.rglob("*")):
            if file.is_file() and not any(p.startswith(".") for p in file.relative_to(path).parts):
                try:
                    yield read(file)
                    found = True
                except UnknownFormatError as error:
                    logger.warning("%s; skipped", error)
        if not found:
            raise InputError(f"{path}: the folder has no file that can be read")


def _through_obspy(read: Callable[[str], Any], path: Path, kind: str) -> Any:
    start = read_bytes(path, 4096).strip()
    if not start:
        raise UnknownFormatError(f"{path}: the file is empty")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            result = read(glob.escape(str(path.absolute())))
        except InputError:
            raise
        except Exception as error:  # ObsPy's readers raise anything.
            if start.lstrip(b"\xef\xbb\xbf").startswith(b"<"):
                quakeml.parse_xml(path)
            if "Unknown format" in str(error):
                raise UnknownFormatError(f"{path}: not {kind} file of any known format") from None
            raise InputError(
                f"{path}: ObsPy cannot read it ({type(error).__name__}: {error})"
            ) from error
    messages = Counter(str(w.message) for w in caught if issubclass(w.category, UserWarning))
    for message, count in messages.most_common(_MAX_WARNINGS):
        logger.warning("%s: %s%s", path, message, f" ({count} times)" if count > 1 else "")
    if len(messages) > _MAX_WARNINGS:
        logger.warning("%s: ObsPy gave %d other warnings", path, len(messages) - _MAX_WARNINGS)
    return result
