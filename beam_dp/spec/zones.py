"""The `zones` section: a mapping in the spec, or a CSV file of sensor and zone."""

import csv
import io
from collections.abc import Iterator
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
        path = folder / node.text()
        spellings: dict[str, str] = {}
        with node.blamed():
            for line, sensor, zone in _read_table(path):
                try:
                    if (first := spellings.setdefault(zone.casefold(), zone)) != zone:
                        raise BeamDpError(f"'{zone}' was '{first}' above. Use one spelling.")
                    add(sensor, zone)
                except BeamDpError as error:
                    raise BeamDpError(f"{path}, line {line}: {error}") from None
    else:
        for zone, sensors in node.entries().items():
            for item in sensors.items():
                sensor = item.text()
                with item.blamed():
                    add(sensor, zone)
    if not 1 <= len(zones) <= limits.ZONES:
        raise node.error(f"found {len(zones):,} zones. Use 1 to {limits.ZONES:,}.")
    return {zone: tuple(sensors) for zone, sensors in zones.items()}


def _read_table(path: Path) -> Iterator[tuple[int, str, str]]:
    content = text.decode(read_small(path, "zones file", limits.SPEC_BYTES), path)
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(content, None), delimiter=delimiter, skipinitialspace=True)
        header: list[str] = []
        try:
            for row in reader:
                row = [field.strip() for field in row]
                names = [field.lower() for field in row]
                if "sensor" in names and "zone" in names:
                    header = names
                elif header and any(row) and not row[0].startswith("#"):
                    cells = dict(zip(header, row))
                    if any(row[len(header) :]) or not (cells.get("sensor") and cells.get("zone")):
                        raise csv.Error("expected one sensor and one zone")
                    yield reader.line_num, cells["sensor"], cells["zone"]
        except csv.Error as error:
            raise BeamDpError(f"{path}, line {reader.line_num}: {error}. Mend the row.") from None
        if header:
            return
    raise BeamDpError(f"{path} has no header with the columns sensor and zone. Add one.")
