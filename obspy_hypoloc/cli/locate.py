"""``hypoloc locate``."""

from __future__ import annotations

import functools
import time
from pathlib import Path
from typing import Any

import click

from obspy_hypoloc.cli import options


@click.command()
@options.events_and_output
@options.stations_and_model
@options.location_settings
@click.option(
    "--grids",
    type=click.Path(file_okay=False, path_type=Path),
    help="Write each event's posterior here, as NonLinLoc files.",
)
@options.workers
def locate(
    events: tuple[Path, ...],
    output: Path,
    stations: tuple[Path, ...],
    workers: int,
    **settings: Any,
) -> None:
    """Locate each event in EVENTS, which are files or folders.

    Formats are detected from content. An event that cannot be located stays in the output,
    and is listed with its reason.
    """
    # Imported here so that --help does not wait for ObsPy and Numba.
    from obspy_hypoloc.api.catalog import add_origins, with_progress
    from obspy_hypoloc.batch import Tally, locate_all
    from obspy_hypoloc.cli.output import finish, protect_inputs, write_output
    from obspy_hypoloc.io.inputs import read_event_files, read_stations

    started = time.perf_counter()
    locator, tally = options.locator_from(**settings), Tally()
    protect_inputs(
        output,
        events,
        [*stations, *(settings[name] for name in ("model", "crust", "fallback", "corrections"))],
    )
    index, files = read_stations(stations), read_event_files(events)
    readings = [event for file in files for event in file.events]
    outcomes = locate_all(locator, readings, index, tally, workers)
    write_output(
        output,
        files,
        with_progress(outcomes, len(readings), None),
        functools.partial(add_origins, locator=locator),
    )
    finish(tally, output, time.perf_counter() - started)
