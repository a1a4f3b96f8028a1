"""QuakeML through ObsPy, without losing events on the way."""

from __future__ import annotations

import io
import logging
import re
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import IO, Any

from lxml import etree
from obspy import Catalog, read_events
from obspy.core.event.header import EventType

from obspy_hypoloc.adapters.provenance import id_part
from obspy_hypoloc.exceptions import InputError
from obspy_hypoloc.io.text import first_lines

logger = logging.getLogger(__name__)

_NEED_IDS = (
    *("eventParameters", "event", "origin", "arrival", "pick", "amplitude"),
    *("magnitude", "stationMagnitude", "focalMechanism", "momentTensor"),
)
_TEXT_ELEMENTS = ("text", "agencyID", "author")
_ROOT = re.compile(r"<(\w+:)?quakeml[\s>]")


def is_quakeml(path: Path) -> bool:
    start = "\n".join(line.text for line in first_lines(path)[:20])
    return start.lstrip().startswith("<") and _ROOT.search(start + " ") is not None


def parse_xml(path: Path) -> Any:
    """The document, or an error that names the line where it is broken."""
    # ObsPy's readers trip over XML comments.
    parser = etree.XMLParser(resolve_entities=False, remove_comments=True, remove_pis=True)
    try:
        with path.open("rb") as file:
            return etree.parse(file, parser)
    except etree.XMLSyntaxError as error:
        raise InputError(f"{path}, line {error.lineno}: broken XML: {error.msg}") from None


def read_quakeml(path: Path) -> Catalog:
    """Read, after mending what would make ObsPy drop an event or refuse the whole file."""
    document = parse_xml(path)
    _mend_event_types(document, path)
    _mend_values(document, path)
    return read_events(io.BytesIO(etree.tostring(document)), format="QUAKEML")


def _mend_values(document: Any, path: Path) -> None:
    missing = document.xpath(
        "//*[not(*) and (.='NaN' or .='nan' or .='INF' or .='inf' or .='-INF' or .='-inf')]"
    )
    for element in missing:
        name = etree.QName(element).localname
        if name not in _TEXT_ELEMENTS:
            logger.warning(
                "%s, line %d: %s is %s; left out", path, element.sourceline, name, element.text
            )
            element.getparent().remove(element)
    for number, element in enumerate(document.iter(*(f"{{*}}{name}" for name in _NEED_IDS))):
        if not element.get("publicID") and "quakeml.org" in element.tag:
            name = etree.QName(element).localname
            element.set("publicID", f"smi:local/{id_part(path.stem)}/{name}/{number}")


def _mend_event_types(document: Any, path: Path) -> None:
    for element in document.iterfind("{*}eventParameters/{*}event/{*}type"):
        name = (element.text or "").strip()
        if name not in ("", "null") and name.replace("_", " ") not in EventType:
            logger.warning("%s, line %d: %r is not an event type", path, element.sourceline, name)
            namespace = element.tag.removesuffix("type")
            comment = etree.SubElement(element.getparent(), f"{namespace}comment")
            etree.SubElement(comment, f"{namespace}text").text = f"event type: {name}"
            element.text = "other event"


def write_quakeml(catalogs: Sequence[Catalog], file: IO[bytes]) -> None:
    """Write catalogues as one, which takes the first one's id and description."""
    merged = catalogs[0]
    namespaces = dict(getattr(merged, "nsmap", {}))
    for other in catalogs[1:]:
        merged.events += other.events
        merged.comments += other.comments
        namespaces = getattr(other, "nsmap", {}) | namespaces
    own = {prefix: uri for prefix, uri in namespaces.items() if prefix not in (None, "q")}
    for pick in (pick for event in merged for pick in event.picks):
        if pick.waveform_id is not None and pick.waveform_id.network_code is None:
            pick.waveform_id.network_code = ""  # QuakeML requires one.
    buffer = io.BytesIO()
    merged.write(buffer, format="QUAKEML", nsmap=own)
    _warn_if_invalid(buffer.getvalue())
    file.write(buffer.getbuffer())


def _warn_if_invalid(data: bytes) -> None:
    """Input from other formats can break QuakeML's rules, as long station codes do."""
    schema = etree.XMLSchema(
        file=str(resources.files("obspy.io.quakeml") / "data" / "QuakeML-1.2.xsd")
    )
    if not schema.validate(etree.fromstring(data)):
        first = schema.error_log[0]
        problem = re.sub(r"\{[^}]*\}", "", first.message)
        logger.warning(
            "the output keeps values that QuakeML forbids, the first at line %d: %s",
            first.line,
            problem,
        )
