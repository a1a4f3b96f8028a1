"""Read a velocity model in any known format."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from obspy_hypoloc import registry
from obspy_hypoloc.exceptions import InputError
from obspy_hypoloc.io import model_csv, nlloc_layers
from obspy_hypoloc.io.layers import build_model
from obspy_hypoloc.io.text import read_lines
from obspy_hypoloc.traveltime.interface import TravelTimeModel

_LAYERED_FORMATS = (
    (model_csv.is_model_csv, model_csv.read_layers),
    (nlloc_layers.is_nlloc_layers, nlloc_layers.read_layers),
)


def read_model(
    source: str | os.PathLike[str],
    *,
    vp_vs: float | None = None,
    moho_km: float | None = None,
    conrad_km: float | None = None,
    spherical: bool | None = None,
) -> TravelTimeModel:
    """Read a velocity model from a file, or take a registered one by name.

    Parameters
    ----------
    source
        A CSV file with the columns ``depth_km,vp_km_s,vs_km_s``, a file with NonLinLoc LAYER
        statements, or a name.
    vp_vs
        Derive the S speeds of a layered model from this ratio, in place of the file's.
    moho_km, conrad_km, spherical
        As for `LayeredModel`.

    Raises
    ------
    InputError
        If the file cannot be read or the model is impossible. It names the file and line.
    """
    given = {"vp_vs": vp_vs, "moho_km": moho_km, "conrad_km": conrad_km, "spherical": spherical}
    options: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    path = Path(source)
    if not path.is_file():
        names = registry.names("model")
        if str(source).lower() in map(str.lower, names):
            return registry.create("model", str(source), **options)
        known = f", nor one of the models {', '.join(names)}" if names else ""
        raise InputError(f"{source}: not a file{known}")
    lines = read_lines(path)
    for is_format, read_layers in _LAYERED_FORMATS:
        if is_format(lines):
            return build_model(str(path), read_layers(lines), name=path.stem, **options)
    first = next((line for line in lines if line.text.strip()), lines[0])
    raise first.error(
        "not a velocity model: expected a CSV header with depth_km,vp_km_s,vs_km_s, "
        "or NonLinLoc LAYER statements"
    )
