"""Locate one event."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from obspy import Inventory
from obspy.core.event import Event, Origin, Pick

from obspy_hypoloc.adapters.inventory import index_inventory
from obspy_hypoloc.adapters.origin import build_origin
from obspy_hypoloc.adapters.picks import as_event, readings_of
from obspy_hypoloc.api.options import ModelSource, build_locator
from obspy_hypoloc.batch import Tally
from obspy_hypoloc.search.solution import Solution


@dataclass(frozen=True, eq=False)
class Location:
    """An origin, with the numerical solution behind it."""

    origin: Origin
    #: Covariance, iteration history, posterior and the like.
    solution: Solution
    #: Reasons to doubt the origin: plain words, by code.
    flags: dict[str, str]


def locate(
    event: Event | Sequence[Pick], inventory: Inventory, model: ModelSource, **options: Any
) -> Origin:
    """Locate an event, changing nothing.

    Parameters
    ----------
    event
        An event, or a list of picks. No starting origin is needed.
    inventory
        The stations.
    model
        A model from `read_model`, or what `read_model` takes.
    method : str or object, default 'octree'
        'octree', 'geiger' or 'newton', or a configured one such as ``Geiger(damping="hartley")``.
    misfit : str, object or function, default 'jeffreys'
        'gaussian', 'jeffreys', 'l1', 'tarantola-valette' or 'edt', a configured one, or
        ``function(residuals, sigmas)`` that returns a negative log-likelihood.
    pick_error_s : float
        Standard deviation of picks that state none. By default it suits phase and distance.
    model_error_s : float or ModelError
        Error of predicted times, added in quadrature; 0 turns it off. By default it suits
        phase and distance.
    fixed_depth_km : float
    fixed_epicentre : (latitude, longitude)
    fixed_time : UTCDateTime
        Values that are not solved for. With all three, the origin has the residuals and
        take-off angles of a known source.
    hold : str or list of str
        Fix 'depth', 'epicentre', 'time' or the whole 'hypocentre' at the preferred origin's.
    min_depth_km, max_depth_km : float
        The depths allowed. By default, from the ground at nearby stations to the model's limit.
    confidence : float, default 90
        Level of every uncertainty, in percent.
    uncertainty : {'stated', 'residuals'}
        Size the uncertainties by the stated errors (chi-squared), or by the residuals (Flinn's F).
    corrections : file, or mapping of (station, phase) to seconds
        Added to the predicted times.
    use_zero_weight : bool, default False
        Also use picks whose arrival has weight 0.

    Returns
    -------
    Origin
        With uncertainties, quality, an arrival for each pick, and comments that hold its flags
        and these settings.

    Raises
    ------
    LocationError
        If the picks cannot determine a source. The message says why.
    """
    return solve(event, inventory, model, **options).origin


def solve(
    event: Event | Sequence[Pick], inventory: Inventory, model: ModelSource, **options: Any
) -> Location:
    """As `locate`, but also return the solution behind the origin."""
    event, locator = as_event(event), build_locator(model, **options)
    tally = Tally()
    task = tally.count_picks(locator.prepare(readings_of(event), index_inventory(inventory)))
    tally.warn_about_stations()
    solution = locator.solve(task)
    summary = locator.summarise(task, solution)
    return Location(build_origin(summary, event, locator), solution, dict(summary.flags))
