"""Layered models as CSV: a row per layer top."""

from __future__ import annotations

import logging
from collections.abc import Sequence

from obspy_hypoloc.io.delimited import Row, find_header, require_header
from obspy_hypoloc.io.layers import Layer
from obspy_hypoloc.io.text import Line

logger = logging.getLogger(__name__)

_SPEED_UNITS = ("", "kms", "kmpers", "kmsec", "kmps", "kms1")
_SPELLINGS = {
    "depth_km": [name + unit for name in ("depth", "top", "z", "layertop") for unit in ("", "km")],
    **{
        f"v{wave}_km_s": [
            name + unit
            for name in (f"v{wave}", f"{wave}velocity", f"vel{wave}", f"{wave}vel")
            for unit in _SPEED_UNITS
        ]
        for wave in "ps"
    },
    "vp_vs": ["vpvs", "vpvsratio"],
    "vp_gradient": ["vpgradient", "vpgrad"],
    "vs_gradient": ["vsgradient", "vsgrad"],
}
_REQUIRED = ("depth_km", "vp_km_s")


def is_model_csv(lines: Sequence[Line]) -> bool:
    return find_header(lines, _SPELLINGS, _REQUIRED) is not None


def read_layers(lines: Sequence[Line]) -> list[Layer]:
    header = require_header(lines, _SPELLINGS, _REQUIRED)
    if header.unknown:
        logger.warning("%s: ignoring the columns %s", header.line.file, ", ".join(header.unknown))
    return [_layer(row) for row in header.rows(lines)]


def _layer(row: Row) -> Layer:
    vp = row.real("vp_km_s")
    vp_gradient, vs_gradient = (
        row.real(column) if row.text(column) else 0.0 for column in ("vp_gradient", "vs_gradient")
    )
    vs = None
    if row.text("vs_km_s"):
        vs = row.real("vs_km_s")
    elif row.text("vp_vs"):
        ratio = row.real("vp_vs", 1, 100)
        vs, vs_gradient = vp / ratio, vp_gradient / ratio
    return Layer(row.line, row.real("depth_km"), vp, vs, vp_gradient, vs_gradient)
