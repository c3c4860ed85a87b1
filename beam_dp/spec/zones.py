"""The `zones` section: a mapping in the spec, or a CSV file of sensor and zone."""

import csv
import io
import os
from collections.abc import Callable, Sequence
from pathlib import Path

from beam_dp.errors import BeamDpError
from beam_dp.files import read_small
from beam_dp.spec import limits, text
from beam_dp.spec.document import Node


def parse_zones(node: Node, folder: Path) -> dict[str, tuple[str, ...]]:
    zones: dict[str, list[str]] = {}
    homes: dict[str, str] = {}

    def add(sensor: str, zone: str) -> None:
        if sensor in homes:
            raise BeamDpError(
                f"sensor '{sensor}' is already in zone '{homes[sensor]}'. List each sensor once; "
                "an output can add zones up."
            )
        if zone in ("all", "each"):
            raise BeamDpError(f"'{zone}' has a meaning of its own in outputs. Rename the zone.")
        homes[sensor] = zone
        zones.setdefault(zone, []).append(sensor)

    if node.is_text:
        spellings: dict[str, str] = {}

        def add_row(sensor: str, zone: str) -> None:
            if (first := spellings.setdefault(zone.casefold(), zone)) != zone:
                raise BeamDpError(f"'{zone}' was '{first}' above. Use one spelling.")
            add(sensor, zone)

        if not os.path.exists(path := folder / node.text()):
            raise node.error(
                f"there is no zones file {path}. Write it from your floor plan, with the header "
                "`sensor,zone` and then a line such as `m01,lobby` for each sensor, named as in "
                "the log. Or list the zones here, as in `zones: {lobby: [m01, m02]}`. If you have "
                "such a file, correct its path, which is relative to the spec."
            )
        with node.blamed():
            read_table(path, "zones file", ("sensor", "zone"), add_row)
    else:
        for zone, sensors in node.entries().items():
            for item in sensors.items():
                sensor = item.text()
                with item.blamed():
                    add(sensor, zone)
    if not 1 <= len(zones) <= limits.ZONES:
        raise node.error(f"found {len(zones):,} zones. Use 1 to {limits.ZONES:,}.")
    return {zone: tuple(sensors) for zone, sensors in zones.items()}


def read_table(path: Path, what: str, columns: Sequence[str], add: Callable[..., None]) -> None:
    """Calls `add` with each row of a small CSV file. The first two columns must be filled."""
    content = text.decode(read_small(path, what, limits.SPEC_BYTES), path)
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(content, None), delimiter=delimiter, skipinitialspace=True)
        header: list[str] = []
        try:
            for row in reader:
                row = [field.strip() for field in row]
                if set(columns) <= set(names := [field.lower() for field in row]):
                    header = names
                elif header and any(row) and not row[0].startswith("#"):
                    cells = [dict(zip(header, row)).get(name, "") for name in columns]
                    if any(row[len(header) :]) or not all(cells[:2]):
                        raise csv.Error(f"expected one {columns[0]} and one {columns[1]}")
                    add(*cells)
        except csv.Error as error:
            raise BeamDpError(f"{path}, line {reader.line_num}: {error}. Mend the row.") from None
        except BeamDpError as error:
            raise BeamDpError(f"{path}, line {reader.line_num}: {error}") from None
        if header:
            return
    names = [", ".join(columns[:-1]), columns[-1]]
    raise BeamDpError(f"{path} has no header with the columns {' and '.join(names)}. Add one.")
