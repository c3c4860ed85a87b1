"""What one person can put into their own row: in cells that are read, and in cells that are not."""

import dataclasses
import math

from beam_dp.spec import limits
from tests.privacy.one_person.world import SENSORS


class Literal(str):
    """JSON that Python's own writer would not make. Other formats store it as text."""


MARKS = ['"', '""', "'", ",", ";", "\t", "|", " ", "\\", "#", "# ", "{", "}", "[", "]", ":", "x"]
MARKS += ["\n", "\n", "\r", "\r\n", "\n\n", "\0", "\x1a", "\ufeff", "\u2028", "é", "\U0001f6b2"]
# Text that means something to one format or another.
PHRASES = ["sep=;", "Total", "(3 rows)", "null", "PAR1", "Obj\x01", "</row>", "<![CDATA[", "&amp;"]
PHRASES += ['<c r="ZZ99999">', "r='XFD1048576'", '{"a": 1}', "#datatype,string", "9" * 4400]
EXTREMES = {
    "int": [0, -1, 2**31, 2**53 + 1, 2**63 - 1, -(2**63)],
    "float": [math.nan, math.inf, -1e308, 5e-324, -0.0, 2.5],
    # In microseconds. Some lie beyond the years that Python has.
    "local": [0, 2**63 - 1, -(2**63) + 1, 253_402_300_800 * 10**6],
}
EXTREMES["instant"] = EXTREMES["local"]
LITERALS = ["9" * 4400, "-" + "1" * 5000, "1e999", "[" * 3000 + "]" * 3000, '"\\ud800"', "[{}]"]
UNCLEAR_TIMES = ["01/02/24 10:00", "1700000000", "45000"]  # which hint at a wrong `time_format`
UNREAD = {"note": "text", "more.remark": "text", "extra": "int", "seen": "instant"}


def add_awkward_content(rng, world, log):
    if not log.has_own_rows:
        return
    read = list(log.columns)
    # An assumed limit covers what a person does, and not a count that they make up. And another
    # id would make them another person.
    spoilable = [name for name in read if name not in ("badge", "ticket")]
    unread = {name: kind for name, kind in UNREAD.items() if rng.random() < 0.7}
    log.columns |= unread
    has_bad_rows = log.keys.get("on_bad_rows") == "skip" and rng.random() < 0.4
    # A writer that does not quote can keep no line break within its row, so it is given none.
    has_stray_quotes = has_bad_rows and rng.random() < 0.2

    def edit(row, dice):
        row.cells |= {name: "fine" if kind == "text" else None for name, kind in unread.items()}
        if not row.is_odd:
            return
        if has_stray_quotes:
            row.damage = lambda line, mark: f'{line}{mark}"x'
            return
        for name in unread:
            row.cells[name] = _cell(dice, log, name, lambda: _forgery(dice, log, row))
        if dice.random() < 0.4:
            row.aside = dice.choice([dict(row.cells), {name: name for name in read}])
        if has_bad_rows and dice.random() < 0.5:
            _spoil(dice, log, row, spoilable)

    log.edits.append(edit)


def _spoil(dice, log, row, names):
    how = dice.choice(["cell", "cell", "missing", "line", "flood"])
    if how == "flood" and log.columns.get("time") == "text":
        row.cells["time"], row.copies = dice.choice(UNCLEAR_TIMES), 120
        row.cells |= dict.fromkeys(UNREAD.keys() & row.cells.keys())  # to keep the log small
    elif how == "cell":
        name = dice.choice(names)
        row.cells[name] = _cell(dice, log, name, lambda: "never")
    elif how == "missing":
        row.cells[dice.choice([*names, "badge"] if "badge" in row.cells else names)] = None
    else:
        junk = "".join(dice.choices(MARKS + PHRASES, k=3)).replace('"', "")
        row.damage = dice.choice([lambda *_: junk, lambda line, mark: f"{line}{mark}x"])


def _cell(dice, log, name, forge):
    kind = log.columns[name]
    if not log.is_typed and kind != "text" and dice.random() < 0.6:
        return Literal(dice.choice(LITERALS))
    if kind != "text":
        return dice.choice(EXTREMES[kind])
    parts = [dice.choice(dice.choice([MARKS, PHRASES])) for _ in range(dice.randrange(1, 5))]
    if dice.random() < 0.5:
        parts.insert(dice.randrange(len(parts) + 1), forge())
    if dice.random() < 0.01:
        parts.append("x" * limits.LINE_BYTES)
    return "".join(parts)


def _forgery(dice, log, row):
    """Lines of this very log, about people who were never there, or under another header."""
    sensor = row.event.sensor if dice.random() < 0.7 else dice.choice(SENSORS)
    events = [
        dataclasses.replace(
            row.event, person=100 + n, sensor=sensor, ticket=n + 1, seed=n, is_odd=False
        )
        for n in range(4)
    ]
    columns = list(log.columns.items())
    if dice.random() < 0.4:
        dice.shuffle(columns)
    return "\n" + log.as_text(log.rows(events), dict(columns)) + "\n" if log.as_text else ""
