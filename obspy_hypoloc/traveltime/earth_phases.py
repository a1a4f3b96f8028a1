"""The phases of a whole-Earth model, and the TauP branches that each is made of."""

from __future__ import annotations

from typing import NamedTuple


class EarthPhase(NamedTuple):
    #: The time is the earliest of these TauP phases,
    branches: tuple[str, ...]
    #: over this part of them: see `taup_curves`.
    part: str = ""
    #: The phase that stands in where this one does not exist.
    fallback: str | None = None
    #: The phase whose ellipticity coefficients, relative to its time, serve for this one.
    shaped_like: str | None = None


def _direct(w: str) -> dict[str, EarthPhase]:
    up = w.lower()
    every = (up, w, f"{w}n", f"{w}diff")
    return {
        w: EarthPhase(every, fallback="PKP" if w == "P" else None),
        f"{w}g": EarthPhase((up, w), "upper crust", f"{w}b", w),
        f"{w}b": EarthPhase((up, w), "lower crust", w, w),
        f"{w}n": EarthPhase(every, "mantle", w, w),
        f"{w}diff": EarthPhase((f"{w}diff",), fallback=w, shaped_like=w),
    }


PHASES = {
    **_direct("P"),
    **_direct("S"),
    "pP": EarthPhase(("pP", "pPn", "pPdiff")),
    "sP": EarthPhase(("sP", "sPn", "sPdiff")),
    "sS": EarthPhase(("sS", "sSn", "sSdiff")),
    **{name: EarthPhase((name,)) for name in ("PcP", "ScS", "ScP", "PP", "SS", "SKS", "PKiKP")},
    "PKP": EarthPhase(("PKIKP",), shaped_like="PKPdf"),
    "PKPdf": EarthPhase(("PKIKP",)),
    "PKPab": EarthPhase(("PKP",), "ab"),
    "PKPbc": EarthPhase(("PKP",), "bc", shaped_like="PKPdf"),
    "pPKP": EarthPhase(("pPKIKP",), shaped_like="PKPdf"),
    "sPKP": EarthPhase(("sPKIKP",), shaped_like="PKPdf"),
}
INDEX = {name: index for index, name in enumerate(PHASES)}
