"""Locate one event, from plain records to plain results."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from obspy_hypoloc.exceptions import LocationError, require_number
from obspy_hypoloc.observations.errors import ErrorModel
from obspy_hypoloc.observations.reading import EventReadings, KnownSource
from obspy_hypoloc.observations.selection import Selection, select
from obspy_hypoloc.observations.stations import StationIndex
from obspy_hypoloc.search.descent import descend
from obspy_hypoloc.search.geiger import Geiger
from obspy_hypoloc.search.problem import EAST, TIME, Constraints, Hypocentre, Problem
from obspy_hypoloc.search.solution import Solution
from obspy_hypoloc.settings import Settings
from obspy_hypoloc.traveltime.interface import TravelTimeModel
from obspy_hypoloc.uncertainty.summary import Summary, summarise

# With fewer, a free epicentre always has a mirror image or a whole circle of equals.
_LEAST_STATIONS = 3


@dataclass(frozen=True, eq=False)
class Task:
    """One event, matched to its stations."""

    event_id: str
    selection: Selection
    known: KnownSource
    #: How many earlier events of the run had the same id.
    repeat: int = 0


@dataclass(frozen=True, eq=False)
class Locator:
    """A model and settings, applied to one event after another."""

    model: TravelTimeModel
    settings: Settings
    #: Given each solution in the process that found it, since solutions are too big to send back.
    on_located: Callable[[Task, Solution, Summary], object] | None = None

    def __post_init__(self) -> None:
        if self.settings.min_depth_km is not None and self.settings.max_depth_km is None:
            limit = self.model.max_depth_km
            require_number("the least depth", self.settings.min_depth_km, high=limit, strict=True)

    def prepare(self, event: EventReadings, stations: StationIndex) -> Task:
        options = (self.settings.corrections, self.settings.use_zero_weight)
        selection = select(event.readings, stations, self.model.objection, *options)
        return Task(event.event_id, selection, event.known)

    def problem(self, task: Task) -> Problem:
        """The search's input. Raises `LocationError` if the picks cannot determine a source."""
        picks = task.selection.observations
        if not task.selection.used.all():
            picks = picks[np.flatnonzero(task.selection.used)]
        constraints = self._constraints(task.known, picks.reference_ns)
        needed, stations = max(int(constraints.free.sum()), 1), len(set(picks.stations))
        if len(picks) < needed:
            raise _too_few(f"{len(picks)} usable picks, and {needed} are needed", task.selection)
        if constraints.free[EAST] and stations < _LEAST_STATIONS:
            shortage = f"usable picks at {stations} stations, and {_LEAST_STATIONS} are needed"
            raise _too_few(shortage, task.selection)
        errors = ErrorModel(picks, self.settings.pick_error_s, self.settings.model_error_s)
        paths = self.model.paths(picks.sensors, picks.phases)
        return Problem(picks, paths, self.settings.misfit, errors, constraints)

    def solve(self, task: Task) -> Solution:
        problem = self.problem(task)
        if problem.constraints.free[:TIME].any():
            return self.settings.method.solve(problem)
        source = problem.constraints.applied_to(Hypocentre(0.0, 0.0, 0.0))
        return descend(problem.surface_at(source), source, Geiger()).solution()

    def summarise(self, task: Task, solution: Solution) -> Summary:
        options = (self.settings.confidence, self.settings.uncertainty == "residuals")
        summary = summarise(solution, task.selection, self.model, *options)
        if self.on_located:
            self.on_located(task, solution, summary)
        return summary

    def _constraints(self, known: KnownSource, reference_ns: int) -> Constraints:
        settings = self.settings
        epicentre = (None, None) if settings.fixed_epicentre is None else settings.fixed_epicentre
        given = (*epicentre, settings.fixed_depth_km, settings.fixed_time_ns)
        values: list[Any] = []
        for part, value, held in zip(
            ("epicentre", "epicentre", "depth", "time"), given, known, strict=True
        ):
            if part in settings.hold and held is None:
                raise LocationError(f"the event has no origin with a {part} to hold")
            values.append(held if part in settings.hold else value)
        latitude, longitude, depth_km, time_ns = values
        max_depth_km = settings.max_depth_km
        return Constraints(
            None if latitude is None or longitude is None else (float(latitude), float(longitude)),
            None if depth_km is None else float(depth_km),
            None if time_ns is None else (time_ns - reference_ns) / 1e9,
            settings.min_depth_km,
            self.model.max_depth_km if max_depth_km is None else max_depth_km,
            self.model.max_distance_km,
        )


def _too_few(shortage: str, selection: Selection) -> LocationError:
    reasons = Counter(reason for reason in selection.reasons if reason).most_common()
    details = [f"{reason} ({count})" for reason, count in reasons[:3]] + ["..."] * (
        len(reasons) > 3
    )
    return LocationError(
        f"there are {shortage}" + (f"; unused: {', '.join(details)}" if details else "")
    )
