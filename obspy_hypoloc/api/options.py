"""Turn a public function's arguments into a `Locator` and its task."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from obspy import Inventory, UTCDateTime
from obspy.core.event import Event, Pick

from obspy_hypoloc.adapters.inventory import index_inventory
from obspy_hypoloc.adapters.picks import as_event, readings_of
from obspy_hypoloc.batch import Tally
from obspy_hypoloc.exceptions import SettingsError
from obspy_hypoloc.io.corrections import read_corrections
from obspy_hypoloc.io.event_grids import GridWriter
from obspy_hypoloc.io.models import DEFAULT_MODEL, ModelSource, read_model
from obspy_hypoloc.locator import Locator, Task
from obspy_hypoloc.settings import Settings


def build_locator(model: ModelSource | None, **options: Any) -> Locator:
    if isinstance(options.get("corrections"), str | os.PathLike):
        options["corrections"] = read_corrections(options["corrections"])
    if (time := options.pop("fixed_time", None)) is not None:
        try:
            options["fixed_time_ns"] = UTCDateTime(time).ns
        except (TypeError, ValueError):
            raise SettingsError(f"fixed_time must be a time, not {time!r}") from None
    grids = options.pop("grids", None)
    settings = Settings.from_options(**options)
    model = read_model(DEFAULT_MODEL if model is None else model)
    return Locator(model, settings, None if grids is None else GridWriter(Path(grids)))


def prepare_one(locator: Locator, event: Event | Sequence[Pick], inventory: Inventory) -> Task:
    tally = Tally()
    task = locator.prepare(readings_of(as_event(event)), index_inventory(inventory))
    tally.count_picks(task)
    tally.warn_about_stations(locator)
    return task
