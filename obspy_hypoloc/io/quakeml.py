"""QuakeML through ObsPy, without losing events on the way."""

from __future__ import annotations

import io
import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

from lxml import etree
from obspy import Catalog, read_events
from obspy.core.event.header import EventType

from obspy_hypoloc.exceptions import InputError
from obspy_hypoloc.io.text import first_lines

logger = logging.getLogger(__name__)

_ROOT = re.compile(r"<(\w+:)?quakeml[\s>]")


def is_quakeml(path: Path) -> bool:
    start = "\n".join(line.text for line in first_lines(path)[:20])
    return start.lstrip().startswith("<") and _ROOT.search(start + " ") is not None


def parse_xml(path: Path) -> Any:
    """The document, or an error that names the line where it is broken."""
    try:
        with path.open("rb") as file:
            return etree.parse(file, etree.XMLParser(resolve_entities=False))
    except etree.XMLSyntaxError as error:
        raise InputError(f"{path}, line {error.lineno}: broken XML: {error.msg}") from None


def read_quakeml(path: Path) -> Catalog:
    """ObsPy drops an event whose type is not QuakeML's; here the type moves to a comment."""
    document = parse_xml(path)
    for element in document.iterfind("{*}eventParameters/{*}event/{*}type"):
        name = (element.text or "").strip()
        if name not in ("", "null") and name.replace("_", " ") not in EventType:
            logger.warning("%s, line %d: %r is not an event type", path, element.sourceline, name)
            namespace = element.tag.removesuffix("type")
            comment = etree.SubElement(element.getparent(), f"{namespace}comment")
            etree.SubElement(comment, f"{namespace}text").text = f"event type: {name}"
            element.text = "other event"
    return read_events(io.BytesIO(etree.tostring(document)), format="QUAKEML")


def write_quakeml(catalogs: Sequence[Catalog], file: IO[bytes]) -> None:
    """Write catalogues as one, which takes the first one's id and description."""
    merged = catalogs[0]
    namespaces = dict(getattr(merged, "nsmap", {}))
    for other in catalogs[1:]:
        merged.events += other.events
        merged.comments += other.comments
        namespaces = getattr(other, "nsmap", {}) | namespaces
    own = {prefix: uri for prefix, uri in namespaces.items() if prefix not in (None, "q")}
    merged.write(file, format="QUAKEML", nsmap=own)
