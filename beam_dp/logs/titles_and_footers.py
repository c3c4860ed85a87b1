"""Tells the rules, units, totals and notes of a table from rows that are broken.

It is asked only about lines that give no event, so it decides whether a job stops, and never what
is counted.
"""

import re
from collections.abc import Mapping, Sequence

from beam_dp.logs.rows import Decoder

HEAD_LINES, FOOT_LINES = 3, 20
_RULE = re.compile(r"[-=+_|:*~\s─│┼├┤┌┐└┘┬┴,;]+")
_TALLY = re.compile(r"\(?\d+ (rows?|records?)\b.*", re.IGNORECASE)
TOTAL = re.compile(
    r"\b((sub|grand )?tota(l|al|le|ls|ux)|sum|summe|somme|(ins)?gesamt\w*|average|mean|moyenne"
    r"|mittel\w*|yhteensä|totalt|min(imum)?|max(imum)?)\b",
    re.IGNORECASE,
)


def is_title_or_footer(
    fields: Sequence[str],
    positions: Mapping[str, int],
    decoder: Decoder,
    at_head: bool,
    at_foot: bool,
) -> bool:
    """`at_head` if the line is just under the header, and `at_foot` if no row comes after it."""
    source, filled = decoder.spec.input, [text for field in fields if (text := field.strip())]
    if not filled or _RULE.fullmatch("".join(filled)) or _TALLY.fullmatch(" ".join(filled)):
        return True

    def cells(names: Sequence[str]) -> list[str]:
        return [
            fields[positions[n]].strip()
            for n in names
            if positions.get(n, len(fields)) < len(fields)
        ]

    times = " ".join(cells(source.time)).strip()
    if TOTAL.search(times or filled[0]) or (len(filled) == 1 and TOTAL.match(filled[0])):
        return True
    if decoder.knows("/".join(cells(source.sensor))) or re.search(
        r"\d\d\W\d", times if at_head else ""
    ):
        return False
    counts = cells(decoder.wanted.optional or [source.count or ""])
    if (
        at_head
        and len(filled) > 1
        and not any(re.match(r"[-+]?\d[\d.,]*$", each) for each in [times, *counts])
    ):
        return True
    is_note = len(filled) == 1 or filled[0].endswith(":")
    return (
        at_foot
        and is_note
        and not filled[0][0].isdigit()
        and (" " in filled[0] or ":" in filled[0])
    )
