"""Layered models as NonLinLoc LAYER statements."""

from __future__ import annotations

from collections.abc import Sequence

from obspy_hypoloc.io.layers import Layer
from obspy_hypoloc.io.nlloc_control import may_hold, statements
from obspy_hypoloc.io.text import Line

_FIELDS = ("depth", "Vp", "the Vp gradient", "Vs", "the Vs gradient")
# These add bodies to the layers, which a layered model cannot hold.
_SHAPES = ("POLYGON2", "SOLID", "SURFACE", "VGINP")


def is_nlloc_layers(lines: Sequence[Line]) -> bool:
    return may_hold(lines, ["LAYER"])


def read_layers(lines: Sequence[Line]) -> list[Layer]:
    layers = []
    for statement in statements(lines):
        line = statement.line
        if statement.keyword in _SHAPES:
            raise line.error(f"{statement.keyword} is not supported; use the model grid it makes")
        if statement.keyword == "LAYER":
            statement.require(len(_FIELDS), ", ".join(_FIELDS))
            depth, vp, vp_gradient, vs, vs_gradient = map(line.real, statement.words, _FIELDS)
            layers.append(Layer(line, depth, vp, vs, vp_gradient, vs_gradient))
    # A set-up that derives S times from a Vp/Vs ratio leaves Vs at 0 or -1.
    if all((layer.vs or 0) <= 0 for layer in layers):
        return [layer._replace(vs=None) for layer in layers]
    return layers
