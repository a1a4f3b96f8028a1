"""Layers as a file lists them, whatever its format."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from obspy_hypoloc.exceptions import InputError
from obspy_hypoloc.io.text import Line
from obspy_hypoloc.traveltime.layered import LayeredModel, LayerError


class Layer(NamedTuple):
    line: Line
    depth_km: float
    vp: float
    vs: float | None
    vp_gradient: float = 0.0
    vs_gradient: float = 0.0


def build_model(file: str, layers: Sequence[Layer], **options: Any) -> LayeredModel:
    """The model, or an error that names the line of the impossible layer."""
    if not layers:
        raise InputError(f"{file}: the model has no layers")
    _, depth, vp, vs, vp_gradient, vs_gradient = zip(*layers, strict=True)
    if options.get("vp_vs") is None and any(speed is not None for speed in vs):
        for layer in layers:
            if layer.vs is None:
                raise layer.line.error("Vs is missing; give it for every layer or for none")
        options |= {"vs_km_s": vs, "vs_gradient": vs_gradient}
    try:
        return LayeredModel(depth, vp, vp_gradient=vp_gradient, **options)
    except LayerError as error:
        raise layers[error.layer].line.error(error.problem) from None
