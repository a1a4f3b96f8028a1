"""The record, inside an origin, of how it was made."""

from __future__ import annotations

import json
import re
from typing import Any

from obspy.core.event import Origin

METHOD_PREFIX = "smi:local/obspy-hypoloc/method/"
MODEL_PREFIX = "smi:local/obspy-hypoloc/model/"
UNUSED_PREFIX = "unused: "
_RECORD_PREFIX = "obspy-hypoloc settings: "
_RECORD_VERSION = 1


def id_part(name: str) -> str:
    """A name, with only the characters that a QuakeML id may have."""
    return re.sub(r"[^A-Za-z0-9\-._~]+", "_", name)


def record_text(settings: dict[str, Any], **facts: object) -> str:
    return _RECORD_PREFIX + json.dumps({"version": _RECORD_VERSION, **settings, **facts})


def read_record(origin: Origin) -> dict[str, Any]:
    for comment in origin.comments:
        if (comment.text or "").startswith(_RECORD_PREFIX):
            try:
                return dict(json.loads(comment.text.removeprefix(_RECORD_PREFIX)))
            except (ValueError, TypeError):  # Edited, or cut short by another format.
                break
    return {}


def is_ours(origin: Origin) -> bool:
    return str(origin.method_id).startswith(METHOD_PREFIX)


def input_origin_id(origin: Origin) -> str | None:
    return read_record(origin).get("input_origin")
