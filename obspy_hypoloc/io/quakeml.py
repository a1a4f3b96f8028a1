"""QuakeML, an event at a time. Each element is kept whole, so that it can be written again."""

from __future__ import annotations

import functools
import io
import itertools
import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from lxml import etree

from obspy_hypoloc._util.constants import KM_PER_DEGREE
from obspy_hypoloc.io.entries import Entry, PickDetails
from obspy_hypoloc.io.provenance import FAILURE_PREFIX, id_part
from obspy_hypoloc.io.records import (
    NAMESPACE,
    EventRecord,
    OriginLinks,
    id_key,
    preferred_magnitude,
)
from obspy_hypoloc.io.text.lines import Line
from obspy_hypoloc.io.text.sources import Source, name_of, opened
from obspy_hypoloc.io.xml import (
    Element,
    Fields,
    Tree,
    local_name,
    origin_record,
    parse_events,
    pick_record,
    public_id,
    remove_failure_comments,
    root_name,
    xml_text,
)
from obspy_hypoloc.observations.picks import EventReadings

if TYPE_CHECKING:
    from obspy import Catalog

logger = logging.getLogger(__name__)


BED = "http://quakeml.org/xmlns/bed/1.2"
ROOT = "http://quakeml.org/xmlns/quakeml/1.2"
_NEED_IDS = (
    *("event", "origin", "arrival", "pick", "amplitude"),
    *("magnitude", "stationMagnitude", "focalMechanism", "momentTensor"),
)
_NOT_FINITE = etree.XPath(
    ".//text()[string-length() < 5]"
    "[contains(' NaN nan INF inf -INF -inf ', concat(' ', ., ' '))]/.."
)
_TEXT_ELEMENTS = ("text", "agencyID", "author")
_PIECE_BYTES = 4_000_000
# All that comes before the first event, with the prefixes of the three tags.
_HEAD = re.compile(
    rb".*?<(\w+:|)quakeml\b.*?<(\w+:|)eventParameters\b.*?(?=<(\w+:|)event[\s>])", re.DOTALL
)

_EVENT_INDENT = "\n    "
_CHILD_INDENT = _EVENT_INDENT + "  "


@dataclass
class DocumentExtras:
    """What a document holds besides its events. It fills as the document is read."""

    namespaces: dict[str, str] = field(default_factory=dict)
    root_attributes: dict[str, str] = field(default_factory=dict)
    attributes: dict[str, str] = field(default_factory=dict)
    #: Beside the events, and beside `eventParameters`.
    inner: list[Element] = field(default_factory=list)
    outer: list[Element] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class QuakemlEvent:
    element: Element
    file: str

    @cached_property
    def record(self) -> EventRecord:
        event = Fields(self.element, self.file)
        sizes = ((public_id(size), size.value("mag")) for size in event.each("magnitude"))
        return EventRecord(
            event_id=public_id(event),
            picks=[pick_record(pick) for pick in event.each("pick")],
            origins=[
                origin_record(o, 1000, lambda a, part: a.real(f"{part}Weight"))
                for o in event.each("origin")
            ],
            preferred_origin_id=event.text("preferredOriginID"),
            magnitude=preferred_magnitude(sizes, event.text("preferredMagnitudeID")),
        )

    @property
    def event_id(self) -> str:
        return self.record.event_id

    @property
    def readings(self) -> EventReadings:
        return self.record.readings()

    def as_quakeml(self) -> tuple[Element, OriginLinks]:
        return self.element, self.record.links


def is_quakeml(source: Source) -> bool:
    return root_name(source) == "quakeml"


def read_events(source: Source, extras: DocumentExtras) -> Iterator[QuakemlEvent]:
    """Mended where ObsPy, reading the output, would drop an event or refuse the whole file."""
    file, numbers = name_of(source), itertools.count()
    for step, element in parse_events(source, ("start", "end"), ("{*}event", "{*}eventParameters")):
        parent = element.getparent()
        if step == "close":
            extras.outer += [e for e in element if local_name(e) != "eventParameters"]
        elif "quakeml.org" not in element.tag and not _is_top(element):
            continue
        elif local_name(element) == "eventParameters":
            if step == "end":
                extras.inner += map(_in_current_version, list(element))
            elif not extras.attributes:
                extras.attributes.update(element.attrib)
                extras.root_attributes.update(parent.attrib)
                extras.namespaces.update({p: uri for p, uri in element.nsmap.items() if p})
        elif step == "end" and local_name(parent) == "eventParameters":
            # The parser may still be writing the text after this element, so it works on a copy.
            event = _in_current_version(element.__copy__())
            element.clear(keep_tail=True)
            _drop_previous_event(element)
            mend(event, file, numbers)
            yield QuakemlEvent(event, file)
    extras.inner = [e for e in extras.inner if e.tag != f"{{{BED}}}event"]


def pieces(source: Source) -> Iterator[bytes]:
    """A document as smaller ones, cut between events, for workers that only read them.

    A cut at a tag within a comment, or any other mistake, leaves a piece that is not well formed.
    """
    with opened(source) as file:
        held = file.read(_PIECE_BYTES)
        if not (head := _HEAD.match(held)):
            yield held + file.read()
            return
        tail = b"</%beventParameters></%bquakeml>" % (head[2], head[1])
        more, held, end = held, b"", b"</%bevent>" % head[3]
        while more:
            before, found, after = more.rpartition(end)
            if found:
                yield b"".join([held, before, end, tail])
            held, more = (head[0] if found else held) + after, file.read(_PIECE_BYTES)
        yield held


def events_in(piece: bytes) -> Iterator[Element]:
    """As they are, without `mend`."""
    parser = etree.XMLParser(
        resolve_entities=False,
        no_network=True,
        remove_blank_text=True,
        collect_ids=False,
        remove_comments=True,
    )
    return iter(etree.fromstring(piece, parser).iterfind("{*}eventParameters/{*}event"))


def read_quakeml(path: Path) -> Catalog:
    """Through ObsPy, with no event lost."""
    from obspy import read_events as read_catalog

    writer = QuakemlWriter([extras := DocumentExtras()], validate=False)
    parts = [writer.event(event.element) for event in read_events(path, extras)]
    return read_catalog(io.BytesIO(b"".join([writer.head(), *parts, writer.tail()])), "QUAKEML")


def mend(event: Element, file: str, numbers: Iterator[int]) -> None:
    for element in (e for e in _NOT_FINITE(event) if e is not event and not len(e)):
        if (name := local_name(element)) not in _TEXT_ELEMENTS and BED in element.tag:
            Line(file, element.sourceline, "").warn(f"{name} is {element.text}; left out")
            element.getparent().remove(element)
    for element in event.iter(*(f"{{{BED}}}{name}" for name in _NEED_IDS)):
        if not element.get("publicID"):
            stem = id_part(Path(file).stem)
            element.set("publicID", f"smi:local/{stem}/{local_name(element)}/{next(numbers)}")
    for stream in event.iter(f"{{{BED}}}waveformID"):
        if stream.get("networkCode") is None:
            stream.set("networkCode", "")
    for element in event.findall(f"{{{BED}}}type"):
        _mend_type(element, file)


def _mend_type(element: Element, file: str) -> None:
    from obspy.core.event.header import EventType

    name = (element.text or "").strip()
    if name not in ("", "null") and name.replace("_", " ") not in EventType:
        Line(file, element.sourceline, "").warn(f"{name!r} is not an event type")
        comment = element.makeelement(f"{{{BED}}}comment")
        etree.SubElement(comment, f"{{{BED}}}text").text = f"event type: {name}"
        element.addnext(comment)
        element.text = "other event"


def _is_top(element: Element) -> bool:
    """Whether an element with no namespace stands where QuakeML's would."""
    return "}" not in element.tag and len(list(element.iterancestors())) <= 2


def _drop_previous_event(element: Element) -> None:
    previous = element.getprevious()
    if previous is not None and previous.tag == element.tag:
        element.getparent().remove(previous)


def _in_current_version(element: Element) -> Element:
    """Earlier versions and the real-time one have the same names in another namespace."""
    old = etree.QName(element).namespace or ""
    if old == BED or (old and "quakeml.org" not in old):
        return element
    for part in list(element.iter(f"{{{old}}}*")):
        part.tag = f"{{{BED}}}{local_name(part)}"
    foreign = {
        prefix: uri for prefix, uri in element.nsmap.items() if prefix and uri not in (old, BED)
    }
    renamed = etree.Element(element.tag, dict(element.attrib), {None: BED, **foreign})
    renamed.text = element.text
    renamed.extend(element)
    etree.cleanup_namespaces(renamed)
    return renamed


def entry_of(event: QuakemlEvent) -> Entry:
    """With the current origin and magnitude, and the weights that a location would use."""
    fields, record = Fields(event.element, event.file), event.record
    wanted = record.current_origin.origin_id if record.current_origin else None
    origin = next(
        (o for o in fields.each("origin") if public_id(o) == wanted), fields.within("origin")
    )
    arrivals = {id_key(arrival.text("pickID")): arrival for arrival in origin.each("arrival")}
    measures = {
        (id_key(a.text("pickID")), a.text("category") == "duration"): a
        for a in fields.each("amplitude")
    }
    nothing, details = fields.within(""), []
    for pick in fields.each("pick"):
        key = id_key(public_id(pick))
        arrival = arrivals.get(key, nothing)
        amplitude, coda = (measures.get((key, is_coda), nothing) for is_coda in (False, True))
        distance = arrival.real("distance")
        scores = [
            text
            for space, name, text in pick.foreign()
            if (space, name) == (NAMESPACE, "probability")
        ]
        details.append(
            PickDetails(
                onset=pick.text("onset") or None,
                polarity=pick.text("polarity") or None,
                residual_s=arrival.real("timeResidual"),
                distance_km=None if distance is None else distance * KM_PER_DEGREE,
                azimuth_deg=arrival.real("azimuth"),
                amplitude=amplitude.value("genericAmplitude"),
                period_s=amplitude.value("period"),
                coda_s=coda.value("genericAmplitude"),
                probability=pick.line().real(scores[0], "the probability") if scores else None,
                pinned=(arrival.real("timeWeight") or 0) < 0,
            )
        )
    sizes = [size for size in fields.each("magnitude") if size.value("mag") == record.magnitude]
    kind = sizes[-1].text("type") if sizes else ""
    return Entry(
        event.readings, details, kind or None, origin.within("quality").real("standardError")
    )


def obspy_file(*parts: str) -> str:
    """A file that ObsPy ships, found without importing it."""
    spec = find_spec("obspy")
    assert spec is not None and spec.origin is not None
    return str(Path(spec.origin).parent.joinpath(*parts))


def element_of(tag: str, tree: Tree, indent: str = _EVENT_INDENT) -> Element:
    own = {"@xmlns:hl": NAMESPACE} if tag == "event" or "hl:x" in tree else {}
    element = etree.fromstring(xml_text(tag, {"@xmlns": BED, **own, **tree}, indent))
    etree.cleanup_namespaces(element)
    return element


def add_origin(event: Element, tree: Tree) -> None:
    """Add an origin as the preferred one."""
    added = [element_of("origin", tree, _CHILD_INDENT)]
    if (preferred := event.find(f"{{{BED}}}preferredOriginID")) is None:
        added.append(preferred := event.makeelement(f"{{{BED}}}preferredOriginID"))
    preferred.text = tree["@publicID"]
    _append(event, added)


def mark_failure(event: Element, reason: str | None) -> None:
    """Say in a comment why the event was not located, in place of what an earlier run said."""
    remove_failure_comments(event)
    if reason is not None:
        _append(event, [element_of("comment", {"text": FAILURE_PREFIX + reason}, _CHILD_INDENT)])


def _append(event: Element, added: list[Element]) -> None:
    """Elements of other namespaces must stay at the end."""
    last = next(event.iterchildren(f"{{{BED}}}*", reversed=True), None)
    for element in added:
        if last is None:
            event.insert(0, element)
        else:
            last.addnext(element)
            element.tail, last.tail = last.tail, _CHILD_INDENT
        last = element


class QuakemlWriter:
    """The parts of one catalogue, which takes its id and description from the first input."""

    def __init__(self, inputs: Sequence[DocumentExtras], *, validate: bool = True) -> None:
        self._inputs, self._validate = inputs, validate

    def head(self) -> bytes:
        first = self._inputs[0] if self._inputs else DocumentExtras()
        others: dict[str | None, str] = {
            p: uri for p, uri in first.namespaces.items() if "quakeml.org" not in uri
        }
        root = etree.Element(
            f"{{{ROOT}}}quakeml", first.root_attributes, {None: BED, **others, "q": ROOT}
        )
        attributes = {"publicID": "smi:local/catalogue", **first.attributes}
        root.text = "\n  "
        etree.SubElement(root, f"{{{BED}}}eventParameters", attributes).text = ""
        text = etree.tostring(root, encoding="utf-8", xml_declaration=True)
        return text[: text.rindex(b"</eventParameters>")]

    def event(self, element: Element) -> bytes:
        text = etree.tostring(element, encoding="utf-8", with_tail=False)
        if text.startswith(b"<event"):  # The head declares the namespace already.
            text = text.replace(f' xmlns="{BED}"'.encode(), b"", 1)
        text = _EVENT_INDENT.encode() + text
        if self._validate:
            self._warn_if_invalid(text, element.get("publicID"))
        return text

    def tail(self) -> bytes:
        inner = [
            element
            for number, extras in enumerate(self._inputs)
            for element in extras.inner
            if number == 0 or local_name(element) not in ("description", "creationInfo")
        ]
        inner.sort(key=lambda element: BED not in element.tag)
        outer = [element for extras in self._inputs for element in extras.outer]
        inside, outside = _serialised(inner, _EVENT_INDENT), _serialised(outer, "\n  ")
        return inside + b"\n  </eventParameters>" + outside + b"\n</q:quakeml>\n"

    def _warn_if_invalid(self, text: bytes, event_id: str) -> None:
        """Input can break QuakeML's rules, as long station codes do."""
        bare, schema = QuakemlWriter([]), _schema()
        if not schema.validate(etree.fromstring(bare.head() + text + bare.tail())):
            self._validate = False
            logger.warning(
                "the output keeps values that QuakeML forbids, the first in event %s: %s",
                event_id,
                re.sub(r"\{[^}]*\}", "", schema.error_log[0].message),
            )


def _serialised(elements: list[Element], indent: str) -> bytes:
    texts = (etree.tostring(element, encoding="utf-8", with_tail=False) for element in elements)
    return b"".join(indent.encode() + text for text in texts)


@functools.cache
def _schema() -> etree.XMLSchema:
    return etree.XMLSchema(file=obspy_file("io", "quakeml", "data", "QuakeML-1.2.xsd"))
