"""The paths that iterative methods take."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from obspy_hypoloc.api.single import Location
from obspy_hypoloc.exceptions import SettingsError
from obspy_hypoloc.geodesy import Points
from obspy_hypoloc.imaging.common import label_axes, legend_below, panels
from obspy_hypoloc.search.problem import DEPTH, EAST, NORTH


def plot_iterations(locations: Mapping[str, Location] | Location) -> Figure:
    """Map, section and RMS residual of each iteration, for locations of one event by label."""
    if isinstance(locations, Location):
        locations = {locations._locator.settings.method.name: locations}
    if not locations:
        raise SettingsError("there is no location to plot")
    figure, (plan, section, progress) = panels(3)
    frame = min(
        locations.values(), key=lambda location: location.solution.fit.cost
    ).solution.source.frame
    for index, (label, location) in enumerate(locations.items()):
        history, colour = location.solution.history, f"C{index}"
        path = frame.local(Points.at(*np.array([step.source[:3] for step in history]).T))
        for axes, plane in ((plan, [EAST, NORTH]), (section, [EAST, DEPTH])):
            axes.plot(*path[:, plane].T, ".-", color=colour, linewidth=1, label=label)
            axes.scatter(
                path[0, EAST],
                path[0, plane[1]],
                s=70,
                facecolors="none",
                edgecolors="black",
                zorder=4,
                label="Start",
            )
            axes.scatter(
                path[-1, EAST],
                path[-1, plane[1]],
                marker="*",
                s=130,
                color=colour,
                edgecolors="black",
                zorder=5,
            )
            label_axes(axes, *plane)
        progress.plot([step.rms_s for step in history], ".-", color=colour)
    plan.set_aspect("equal", adjustable="datalim")
    progress.set(xlabel="Iteration", ylabel="RMS residual (s)", yscale="log")
    progress.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend_below(figure)
    return figure
