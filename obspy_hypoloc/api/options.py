"""Turn a public function's arguments into a `Locator`."""

from __future__ import annotations

import os
from typing import Any

from obspy import UTCDateTime

from obspy_hypoloc.exceptions import SettingsError
from obspy_hypoloc.io.corrections import read_corrections
from obspy_hypoloc.io.models import read_model
from obspy_hypoloc.locator import Locator
from obspy_hypoloc.settings import Settings
from obspy_hypoloc.traveltime.interface import TravelTimeModel

ModelSource = TravelTimeModel | str | os.PathLike[str]


def build_locator(model: ModelSource, **options: Any) -> Locator:
    if isinstance(options.get("corrections"), str | os.PathLike):
        options["corrections"] = read_corrections(options["corrections"])
    if (time := options.pop("fixed_time", None)) is not None:
        try:
            options["fixed_time_ns"] = UTCDateTime(time).ns
        except (TypeError, ValueError):
            raise SettingsError(f"fixed_time must be a time, not {time!r}") from None
    settings = Settings.from_options(**options)
    if isinstance(model, str | os.PathLike):
        model = read_model(model)
    if not isinstance(model, TravelTimeModel):
        raise SettingsError(
            f"model must come from read_model, or be a file or a name, not {model!r}"
        )
    return Locator(model, settings)
