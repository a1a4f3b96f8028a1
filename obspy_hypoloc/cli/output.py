"""What the locating commands leave behind: the output file and a closing summary."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import click
from obspy.core.event import Event

from obspy_hypoloc.atomic import atomic_open
from obspy_hypoloc.batch import Outcome, Tally
from obspy_hypoloc.exceptions import SettingsError
from obspy_hypoloc.io.inputs import EventFile
from obspy_hypoloc.io.location_table import write_locations
from obspy_hypoloc.io.quakeml import is_quakeml, write_quakeml


def protect_inputs(output: Path, events: Iterable[Path], others: Iterable[object]) -> None:
    """Only a QuakeML file named as input may be overwritten: the output keeps all it holds."""
    if not output.exists():
        return
    updatable = output.suffix.lower() == ".xml"
    inputs = [path for path in events if not (updatable and is_quakeml(path))]
    for path in (Path(str(name)) for name in [*inputs, *others]):
        if path.exists() and output.samefile(path):
            raise SettingsError(f"the output would overwrite the input {path}")
        if path.is_dir() and output.resolve().is_relative_to(path.resolve()):
            raise SettingsError(f"the output would overwrite a file in the input folder {path}")


def write_output(
    path: Path,
    files: Sequence[EventFile],
    outcomes: Iterable[Outcome],
    add_origins: Callable[[Sequence[Event], Iterable[Outcome]], None],
    uncertainty_kinds: Sequence[str] | None = None,
) -> None:
    """Outcomes are drawn after the file is opened, so a bad path fails before the work is done."""
    if path.suffix.lower() == ".csv":
        ids = [event.event_id for file in files for event in file.events]
        kinds = uncertainty_kinds or ["single event"] * len(ids)
        with atomic_open(path) as text:
            write_locations(text, zip(ids, outcomes, kinds, strict=True))
        return
    with atomic_open(path, "wb") as binary:
        add_origins([event for file in files for event in file.catalog], outcomes)
        write_quakeml([file.catalog for file in files], binary)


def finish(tally: Tally, output: Path, seconds: float) -> None:
    """Say how the run went, and exit with status 1 if nothing was located."""
    lines = [f"Failed: {failure.event_id}: {failure.reason}" for failure in tally.failures]
    total = tally.located + len(tally.failures)
    lines.append(
        f"Located {tally.located} of {total} events in {seconds:.1f} s; "
        f"{len(tally.failures)} failed. "
        f"Used {tally.used_picks} of {tally.picks} picks. Wrote {output}."
    )
    if tally.flags:
        counts = ", ".join(f"{code} {count}" for code, count in tally.flags.most_common())
        lines.append(f"Flagged: {counts}.")
    click.echo("\n".join(lines), err=True)
    if not tally.located:
        raise click.exceptions.Exit(1)
