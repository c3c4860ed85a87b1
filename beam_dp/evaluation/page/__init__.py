"""A release as one self-contained page. It reads the release alone, so it is as public as that."""

import base64
import hashlib
import json
import zlib
from html import escape
from importlib import resources
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from beam_dp import progress
from beam_dp.errors import BeamDpError, printable
from beam_dp.spec.types import Output, Spec
from beam_dp.storage.local import join
from beam_dp.store.release import MANIFEST, ReleaseFolder, part_start

_MOST_ROWS = 100_000_000
_STEPS_PER_ERROR = 4  # to which the page rounds values
_STEPS_PER_DOUBLING = 32  # to which it rounds their errors


_Pieces = list[list[np.ndarray]]  # of one output's time in ms, value, stderr and coverage


def _read(folder: ReleaseFolder, spec: Spec, periods: int) -> list[_Pieces]:
    names = [
        n
        for n in folder.storage.list(folder.path)
        if n.startswith("part-") and n.endswith(".parquet")
    ]
    series: list[_Pieces] = [[] for _ in spec.outputs]
    with progress.counting("Reading", len(names), unit=" files") as advance:
        for path in (join(folder.path, name) for name in names if part_start(name) < periods):
            try:
                table = pq.read_table(pa.BufferReader(folder.storage.read(path)))
                numbers = pc.index_in(table["output"], pa.array(spec.output_names)).to_numpy()
                columns = [
                    table["time"].cast(pa.int64()).to_numpy() // 1000,
                    table["value"].to_numpy(),
                ]
                columns += [each.to_numpy().astype(np.float32) for each in table.columns[3:]]
                order = np.argsort(numbers, kind="stable")
                edges = np.searchsorted(numbers[order], np.arange(1, len(series)))
            except (OSError, KeyError, pa.ArrowException) as error:
                raise BeamDpError(f"{path} is damaged ({error}). Restore it from a copy.") from None
            for own, rows in zip(series, np.split(order, edges)):
                own.append([column[rows] for column in columns])
            advance(1)
    return series


def _packed(*columns: np.ndarray) -> str:
    """Differences as unsigned integers, a byte of each at a time, which compresses well."""
    steps: np.ndarray = np.diff(np.array(columns, np.int64), prepend=0)
    folded = ((steps << 1) ^ (steps >> 63)).astype("<u8")
    planes = folded.view(np.uint8).reshape(*folded.shape, 8)[:, :, :6].transpose(2, 0, 1)
    return base64.b64encode(zlib.compress(planes.tobytes(), 4)).decode()


def _describe(output: Output, spec: Spec) -> str:
    term, zones = output.terms[0], sorted({zone for term in output.terms for zone in term.zones})
    what = "events" if output.statistic == "count" else f"{output.statistic} of {spec.input.value}"
    names = list(spec.zones)
    where = ", ".join(names[zone] for zone in zones) if len(zones) < 4 else f"{len(zones)} zones"
    how = term.filter.type.replace("_", " ").replace("count", f"per {spec.time.length}")
    if output.interval:
        how += f" per {output.interval}"
    elif "window" in dict(term.filter.settings):
        how += f" over {term.filter['window']} periods of {spec.time.length}"
    how = how if len(output.terms) == 1 else "several filters"
    return f"{what[0].upper()}{what[1:]} in {where}: {how}."


def render(folder: ReleaseFolder) -> str:
    if (manifest := folder.manifest()) is None:
        raise BeamDpError(f"{folder.path} has no {MANIFEST}. Name the folder of a release.")
    try:
        spec, periods, guarantee = (
            Spec.from_dict(manifest["spec"]),
            int(manifest["periods"]),
            str(manifest["guarantee"]["text"]),
        )
    except (KeyError, TypeError, ValueError) as error:
        raise BeamDpError(
            f"{join(folder.path, MANIFEST)} is damaged ({error}). Restore it from a copy."
        ) from None
    if not 0 < periods * len(spec.outputs) <= _MOST_ROWS:
        raise BeamDpError(
            f"{folder.path} has {periods * len(spec.outputs):,} values, and a page holds 1 to "
            f"{_MOST_ROWS:,}. `beam-dp apply` makes a release with fewer outputs."
        )
    blobs: dict[str, int] = {}
    outputs: list[dict[str, Any]] = []
    for output, series in zip(spec.outputs, _read(folder, spec, periods)):
        times, values, stderr, *coverage = map(np.concatenate, zip(*series or [[np.zeros(0)] * 3]))
        series.clear()
        known = ~np.isnan(values)
        typical = float(np.median(stderr[known])) if known.any() else 1.0
        step = max(
            typical / _STEPS_PER_ERROR,
            float(np.abs(values[known]).max(initial=0)) * 2.0**-40,
            1e-30,
        )
        sizes = np.log2(np.maximum(np.nan_to_num(stderr) / step, 2.0**-30)) * _STEPS_PER_DOUBLING
        shares = (
            np.ceil(np.floor(coverage[0] * 200.0) / 2) if coverage else np.full(len(times), 100)
        )
        data = _packed(np.rint(np.nan_to_num(values) / step), np.rint(sizes), known, shares)
        outputs.append(
            {
                "name": printable(output.name),
                "about": printable(_describe(output, spec)),
                "step": step,
                "times": blobs.setdefault(_packed(times), len(blobs)),
                "data": blobs.setdefault(data, len(blobs)),
            }
        )
    about = {
        "zone": spec.time.timezone,
        "end": spec.time.instant(periods) // 1000,
        "outputs": outputs,
    }
    return _page(spec.name, guarantee, bool(manifest.get("private")), about, list(blobs))


def _page(name: str, guarantee: str, private: bool, about: dict[str, Any], blobs: list[str]) -> str:
    style, script, body = (
        resources.files(__name__).joinpath(f"page.{kind}").read_text()
        for kind in ("css", "js", "html")
    )
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    title, settings = escape(printable(name)), json.dumps(about).replace("<", "\\u003c")
    return "\n".join(
        [
            '<!doctype html><html lang="en"><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            '<meta http-equiv="Content-Security-Policy" content="default-src \'none\'; '
            f"style-src 'unsafe-inline'; script-src 'sha256-{digest}'\">",
            f"<title>{title}</title><style>{style}</style>",
            '<p class="warning">Not private. Do not publish.</p>' * (not private),
            f"<h1>{title}</h1>{body}<h2>Privacy</h2>",
            "<p>Random noise was added to these figures, so that they say little about any one "
            f"person.</p><p>{escape(printable(guarantee))}</p>",
            f'<script type="application/json" id="about">{settings}</script>',
            *(
                f'<script type="text/plain" id="blob{n}">{blob}</script>'
                for n, blob in enumerate(blobs)
            ),
            f"<script>{script}</script></html>",
        ]
    )
