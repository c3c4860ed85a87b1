"""A time that is written as a range, such as 6:00-6:59, stands for its beginning.

The end of a range can look like an offset from UTC. Each cell is judged by its own text.
"""

import re
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_CLOCK = r"\d\d?(?::\d\d(?::\d\d)?)?(?: ?[AaPp][Mm])?"
_RANGE = rf"^(?P<date>.*\S\s+)(?P<range>{_CLOCK}\s*(?:[-–—]|to|bis)\s*{_CLOCK})\s*$"
_LIKE_AN_OFFSET = re.compile(
    r"(\d\d?)(?::(\d\d))?(:\d\d)?( ?[AP]M)? ?-(\d\d?)(?::(00|30|45))?", re.I
)
_USUAL_MINUTES = (5, 10, 15, 20, 30, 60)


def may_hold_one(iso: pa.Array) -> bool:
    """For texts that Arrow reads as ISO 8601 with an offset."""
    return bool(pc.any(pc.match_substring_regex(iso, r"^.{10} \d\d(:\d\d)?-")).as_py())


def _is_range(text: str, apart: bool) -> bool:
    """`apart` if the time of day has a column of its own, or the spec's pattern has no offset."""
    found = _LIKE_AN_OFFSET.fullmatch(text)
    if not found or int(found[5]) > 12:
        return True
    if found[3] or found[4]:
        return False
    minutes = 60 * (int(found[5]) - int(found[1])) + int(found[6] or 0) - int(found[2] or 0)
    return apart or minutes % (24 * 60) in _USUAL_MINUTES


def beginnings(text: pa.Array, apart: bool, notes: Counter[str]) -> pa.Array:
    """The texts without the ends of their ranges."""
    found = pc.extract_regex(text, _RANGE)
    if found.null_count == len(found):
        return text
    tails = pc.if_else(found.is_valid(), found.field("range"), "").dictionary_encode()
    distinct, places = tails.dictionary.to_pylist(), tails.indices.to_numpy()
    ranges = np.array([bool(each) and _is_range(each, apart) for each in distinct])
    doubtful = np.array(
        [bool(re.fullmatch(r"\d\d?:\d\d-\d\d?:(00|30|45)", each)) for each in distinct]
    )
    notes["ranges"] += int((ranges & doubtful)[places].sum())
    notes["short_offsets"] += int((~ranges & doubtful)[places].sum())
    starts = pa.array([each and re.match(_CLOCK, each)[0] for each in distinct])  # type: ignore[index]
    cut = pc.binary_join_element_wise(found.field("date"), starts.take(places), "")
    return pc.if_else(ranges[places], cut, text)
