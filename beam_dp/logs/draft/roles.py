"""Guesses which of a sample's other columns hold sensors, counts, states and people."""

import itertools
import re
from collections import Counter

import numpy as np

from beam_dp.logs.draft import identities
from beam_dp.logs.draft.times import Lines, Table, Time
from beam_dp.logs.suspicions import rises_like_a_register
from beam_dp.logs.titles_and_footers import TOTAL
from beam_dp.logs.values import as_number
from beam_dp.spec.clock import MINUTE, SECOND
from beam_dp.spec.types import FILE_NAME, Input

_SENSOR_WORDS = (
    *("sensor", "detector", "counter", "device", "station", "site", "location", "turnstile"),
    *("door", "segment", "compteur", "stelle", "camera", "gate", "room", "name"),
)
_COUNT = re.compile(
    r"(?i)count(?!er|ry|y)|^n$|^_?value$|^events$|volume|anzahl|comptage|entries|total|flow|passages"
)
_PERSON = re.compile(
    r"(?i)badge|person(?!s)|user[ _]?(id)?$|card([ _]?(id|no))?$|plate|\bmac\b"
    r"|(bike|vehicle|visitor|member|customer|employee|rider)[ _]?id"
)
_NO_COUNT = re.compile(
    r"(?i)(^|[\W_])(id|no|nr|year|month|day|weekday|hour|minute|index|table|record|lat|lon|lng)"
    r"([\W_]|$)|[a-z](?-i:I[Dd])$|itude|batter|temp|speed|rssi|volt|humid|duration|status|^column1$"
)
_ACTIVE = {"on", "open", "true", "detected", "occupied", "motion", "active"}
_IDLE = {"off", "close", "closed", "false", "clear", "unoccupied", "vacant", "inactive"}
_LENIENT = Input(round_counts=True, thousands="comma")
_OWN_COUNT = 5  # up to which a table's counts may well be those of single people
_ABSENT = ("", "NA", "NaN", "null", "-")


class Roles:
    def __init__(self, table: Table, time: Time, path: str) -> None:
        self.lines: Lines = {}
        self.sensors, self.step = list(table), None
        self.doubt: str | None = None  # why the sensors may be people, and stay out of the draft
        self._sample = table
        if not time.columns:
            self._judge_names("the names of the columns", self.sensors, [])
            return
        rows = np.flatnonzero(time.readable) if time.readable.any() else np.arange(len(time.times))
        self._times = time.times[rows]
        self._table = {n: [c[i] for i in rows] for n, c in table.items() if n not in time.columns}
        self._table = {n: c for n, c in self._table.items() if any(c) and not _is_timed(c)}
        self._numbers = {
            name: found for name, c in self._table.items() if (found := _numbers(c)) is not None
        }
        person = next(filter(_names_a_person, self._table), None)
        state = next((name for name, cells in self._table.items() if _is_state(cells)), None)
        others = [name for name in self._table if name not in (person, state)]
        counts = [name for name in others if name in self._numbers and not _NO_COUNT.search(name)]
        is_regular = len(rows) > 1 and not (self._times % MINUTE % (59 * SECOND)).any()
        named = [n for word in _SENSOR_WORDS for n in others if word in n.lower()]
        named += filter(identities.names_places, others)
        named = [name for name in named if not _COUNT.search(name)]
        is_table = is_regular and not person and bool(counts)
        are_sensors = len(counts) > 1 and all(map(identities.SENSOR_CODE.fullmatch, self._table))
        if (is_table or are_sensors) and self._is_wide(counts, named):
            self._wide(counts, time)
            self.step = _step(self._times) if is_regular else None
            return
        count = next(filter(_COUNT.search, [n for n in counts if n not in named]), None)
        count = count or next((name for name in counts if is_table and name not in named), None)
        others = [name for name in others if name != count]
        keys = self._sensor(others, named, [count] if count and is_table else [], path)
        if count:
            is_clear = _COUNT.search(count) and not set(counts) - {count, *named}
            self.lines["count"] = (
                count,
                "" if is_clear else "CHECK: a row stands for so many events",
            )
            self._counts([count], keys, time)
            self.step = _step(self._times) if is_regular else None
        if state:
            self._where(state, keys, bool(count or person))
        if person and "cumulative" not in self.lines:
            self.lines["person"] = person, "CHECK: one id for each person"

    def _is_wide(self, counts: list[str], named: list[str]) -> bool:
        """Each time has one row or copies of it, and no column tells sensors apart."""
        if len(counts) == 1 and counts[0].lower() in ("count", "counts", "n", "value", "_value"):
            return False
        times, numbers = len(np.unique(self._times)), np.nan_to_num(self._numbers[counts[0]])
        are_copies = len(set(zip(self._times, numbers))) == times and np.ptp(numbers) > 1
        is_once = times > 0.6 * len(self._times) or bool(are_copies)
        return is_once and not any(
            name not in counts or len(set(self._table[name])) == 1 for name in named
        )

    def _wide(self, counts: list[str], time: Time) -> None:
        numbers = {name: self._numbers[name] for name in counts}
        whole = [name for name in counts if not np.any(numbers[name] % 1 > 0)] or counts
        parts = [name for name in whole if not _is_total(name, whole, numbers)] or whole
        note = "; totals and other measures are left out" * (len(parts) < len(self._numbers))
        self.lines["wide"] = True, f"CHECK: one count column per sensor{note}"
        self.sensors = parts
        self._judge_names("the names of the columns", parts, parts)
        self._counts(parts, [""] * len(self._times), time)

    def _judge_names(self, what: str, names: list[str], counts: list[str]) -> None:
        """No column's name vouches for these, so they must name places or count crowds."""
        has_crowds = any((self._numbers[name] > _OWN_COUNT).any() for name in counts)
        if kind := identities.looks_like(names, bool(counts)):
            self.doubt = f"{what} look like {kind}"
        elif not (has_crowds or identities.are_places(names)):
            self.doubt = f"nothing shows that {what} are places"

    def _sensor(
        self, others: list[str], named: list[str], counts: list[str], path: str
    ) -> list[str]:
        """Returns each row's sensor. `counts` has the column of counts, if they come regularly."""
        is_table = bool(counts)
        kinds = {name: len(set(self._table[name])) for name in others}
        texts = [name for name in others if name not in self._numbers and kinds[name] > 1]
        ranked = sorted(
            named, key=lambda n: (kinds[n] == 1, bool(re.search("itude|^end", n, re.I)))
        )
        choices = ranked or texts or [name for name in others if not _NO_COUNT.search(name)]
        if not choices:
            self.lines["sensor"] = FILE_NAME, "CHECK: the file's name"
            self.sensors = [path.rpartition("/")[2].split(".")[0]]
            self._judge_names("the names of the files", self.sensors, counts)
            return [""] * len(self._times)

        def repeats(columns: list[str]) -> int:
            return len(self._times) - len(set(zip(self._times, *(self._table[n] for n in columns))))

        doubts = {n: identities.doubt(n, self._sample[n], self._sample, is_table) for n in others}
        sure = [n for n in [*choices, *texts] if not (doubts[n] or identities.names_ways(n))]
        columns = choices[:1] if identities.names_places(choices[0]) else (sure or choices)[:1]
        for name in texts:  # such as a direction or a mode
            if is_table and repeats([*columns, name]) < repeats(columns) / 2 > len(self._times) / 8:
                columns.append(name)
        self.doubt = next((doubts[n] for n in columns if doubts[n]), None)
        self.lines["sensor"] = columns if len(columns) > 1 else columns[0], "CHECK"
        keys = ["/".join(parts) * all(parts) for parts in zip(*(self._table[n] for n in columns))]
        found = sorted(set(keys) - {""})
        self.sensors = [name for name in found if not TOTAL.fullmatch(name)] or found
        return keys

    def _counts(self, columns: list[str], keys: list[str], time: Time) -> None:
        cells = [cell for name in columns for cell in self._table[name] if cell not in _ABSENT]
        doubtful = [cell for cell in cells if as_number(cell, Input()) is None]
        has_decimals = any((as_number(cell, Input()) or 0) % 1 for cell in cells)
        if doubtful and not has_decimals:
            mark = "comma" if "," in doubtful[0] else "point"
            self.lines["thousands"] = mark, "CHECK: or is it the mark of decimals?"
        if has_decimals:
            self.lines["round_counts"] = True, "CHECK: the counts have decimals"
        if len(cells) < len(columns) * len(keys):
            self.lines["on_bad_rows"] = "skip", "CHECK: some counts are missing; see `outages`"
        numbers, order = (
            np.nan_to_num(self._numbers[columns[0]]),
            np.lexsort((self._times, np.array(keys))),
        )
        ordered = np.array(keys)[order]
        follows, gaps = ordered[1:] == ordered[:-1], np.diff(self._times[order])
        if rises_like_a_register(numbers[order], follows & (gaps > 0)):
            self.lines["cumulative"] = True, "CHECK: the counts rise like a register's"
        elif (
            follows & (gaps == 0) & (np.diff(numbers[order]) == 0) & (numbers[order][1:] > 1)
        ).any():
            self.lines["id"] = time.columns[-1], "CHECK: some rows repeat another's time and count"

    def _where(self, state: str, keys: list[str], is_taken: bool) -> None:
        cells = self._table[state]
        active = sorted({cell for cell in cells if cell.lower() in _ACTIVE})
        self.lines["where"] = {state: active}, "CHECK: only these rows count"
        order = np.lexsort((self._times, np.array(keys)))
        pairs = itertools.pairwise((keys[i], cells[i] in active) for i in order)
        again = sum(a == b and a[1] for a, b in pairs)
        if not is_taken and set(cells) != set(active) and again > 0.1 * len(cells):
            self.lines["changes"] = (
                True,
                "CHECK: sensors repeat their state, so only a change counts",
            )


def _names_a_person(column: str) -> bool:
    """Not `card_reader`, and not `ap_mac`, which is the address of an access point."""
    is_own = re.match(r"(?i)(ap|sensor|reader|gateway|station)[\W_]", column)
    is_named = _PERSON.search(column) or identities.names_ids_of_people(column)
    return bool(is_named) and not (is_own or identities.names_places(column))


def _numbers(cells: list[str]) -> np.ndarray | None:
    found = {cell: as_number(cell, _LENIENT) for cell in set(cells)}
    numbers = np.array(
        [np.nan if found[cell] is None else float(found[cell] or 0) for cell in cells]
    )
    filled = sum(cell not in _ABSENT for cell in cells)
    return numbers if np.sum(numbers >= 0) > 0.9 * filled else None


def _is_timed(cells: list[str]) -> bool:
    return bool(re.match(r"\d{4}-\d\d-\d\d|\d\d?:\d\d", cells[len(cells) // 2]))


def _is_state(cells: list[str]) -> bool:
    seen = Counter(cell.lower() for cell in cells)
    known = sum(seen[word] for word in _ACTIVE | _IDLE)
    return 2 * known > len(cells) and bool(_ACTIVE & seen.keys())


def _is_total(name: str, names: list[str], numbers: dict[str, np.ndarray]) -> bool:
    """By its name, or as the sum of columns beside it."""
    at, own = names.index(name), np.nan_to_num(numbers[name])
    for side in (names[at + 1 :], names[:at][::-1]):
        sums = np.cumsum([np.nan_to_num(numbers[other]) for other in side[:200]], axis=0)
        if own.any() and any(np.mean(each == own) > 0.9 for each in sums[1:]):
            return True
    return bool(TOTAL.fullmatch(name))


def _step(times: np.ndarray) -> int | None:
    gaps = np.diff(np.unique(times))
    return int(Counter(gaps.tolist()).most_common(1)[0][0]) if len(gaps) else None
