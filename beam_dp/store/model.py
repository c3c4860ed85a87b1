"""Models to and from their JSON files. The layout is in schemas/model.json."""

import json
import zoneinfo
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from beam_dp import files
from beam_dp.errors import BeamDpError
from beam_dp.models.model import Armax, CountModel, Dynamics, Holdout, Profile
from beam_dp.spec import clock

FORMAT_VERSION = 1


class Model(CountModel):
    """Public knowledge of the counts. Get one from `fit` or `from_file`; fields are internal."""

    @staticmethod
    def from_file(path: str | Path) -> "Model":
        """Reads and checks a model's JSON file."""
        return read_model(path)

    def to_file(self, path: str | Path) -> None:
        """Writes the model as JSON."""
        write_model(self, path)


def write_model(model: CountModel, path: str | Path) -> None:
    profile, held = model.profile, model.holdout
    mean = profile.means.mean(axis=1)
    document = {
        "format_version": FORMAT_VERSION,
        "period": clock.format_duration(profile.period),
        "timezone": profile.timezone,
        "zones": model.zones,
        "sensors": model.sensors,
        "values": model.values,
        "not_private": not model.private,
        "history": model.history
        and dict(zip(("start", "end"), map(clock.format_instant, model.history))),
        "mean": mean.tolist(),
        "groups": [
            {
                "zones": [model.zones[zone] for zone in group.zones],
                "covariance": group.covariance.tolist(),
                "lags": [
                    {"from": first, "to": last, "coefficients": matrix.tolist()}
                    for (first, last), matrix in zip(group.lags, group.coefficients)
                ],
            }
            for group in model.groups
        ],
        "armax": [
            {"weights": f.weights, "from": f.first, "to": f.last, "a": list(f.a), "b": f.b.tolist()}
            for f in model.armax
        ],
        "profile": (profile.means - mean[:, None]).round(6).tolist(),
        "holdout": held
        and {
            "start": clock.format_instant(held.start),
            "means": held.profile.means.round(6).tolist(),
            "counts": held.counts.tolist(),
        },
    }
    lines = [f'  "{key}": {json.dumps(value)}' for key, value in document.items() if value]
    files.write_atomically(Path(path), ("{\n" + ",\n".join(lines) + "\n}\n").encode())


def read_model(path: str | Path) -> Model:
    import jsonschema  # slow to import, and only this function needs it

    document = files.from_json(
        files.read_small(path, "model", 1 << 30), path, "model", FORMAT_VERSION
    )
    schema = json.loads((resources.files("beam_dp") / "schemas/model.json").read_text())
    errors = jsonschema.Draft202012Validator(schema).iter_errors(document)
    try:
        if error := jsonschema.exceptions.best_match(errors):
            raise BeamDpError(f"{error.json_path}: {error.message[-200:]}.")
        return _build(document, str(path))
    except BeamDpError as error:
        raise BeamDpError(f"{path}: {error} Mend the model, or fit it again.") from None


def _array(value: Any, name: str, *shape: int | None) -> np.ndarray:
    try:
        array = np.array(value, float)
    except (TypeError, ValueError, OverflowError):
        array = np.array(np.nan)
    fits = array.ndim == len(shape) and all(n in (None, s) for n, s in zip(shape, array.shape))
    if not fits or not (np.abs(array) < 1e30).all():
        size = " by ".join("any" if n is None else str(n) for n in shape)
        raise BeamDpError(f"{name} must hold {size} finite numbers.")
    return array


def _group(stored: dict[str, Any], name: str, numbers: dict[str, int]) -> Dynamics:
    m, lags = len(stored["zones"]), stored.get("lags", [])
    covariance = _array(stored["covariance"], f"{name}.covariance", m, m)
    tolerance = 1e-8 * np.abs(covariance).max()
    if np.abs(covariance - covariance.T).max() > tolerance:
        raise BeamDpError(f"{name}.covariance is not symmetric.")
    if np.linalg.eigvalsh(covariance)[0] < -tolerance:
        raise BeamDpError(f"{name}.covariance is not positive semi-definite.")
    if any(lag["from"] > lag["to"] for lag in lags):
        raise BeamDpError(f"{name}.lags has a 'from' after its 'to'.")
    matrices = [_array(lag["coefficients"], f"{name}.lags coefficients", m, m) for lag in lags]
    group = Dynamics(
        tuple(numbers[zone] for zone in stored["zones"]),
        tuple((int(lag["from"]), int(lag["to"])) for lag in lags),
        np.array(matrices).reshape(len(lags), m, m),
        covariance,
    )
    if not group.is_stable():
        raise BeamDpError(f"{name} is unstable: its coefficients let the counts grow without end.")
    return group


def _armax(stored: dict[str, Any], m: int) -> Armax:
    a = _array(stored["a"], "armax.a", None)
    if np.abs(np.roots([1, *-a])).max(initial=0) > 0.9995:
        raise BeamDpError("armax.a is unstable.")
    b = _array(stored["b"], "armax.b", m, 2)
    return Armax(stored["weights"], stored["from"], stored["to"], a, b)


def _build(stored: dict[str, Any], source: str) -> Model:
    zones, timezone = stored["zones"], stored.get("timezone", "UTC")
    m, period = len(zones), int(clock.parse_duration(stored["period"]))
    try:
        zoneinfo.ZoneInfo(timezone)
    except (KeyError, ValueError, OSError):
        raise BeamDpError(f"the time zone {timezone!r} is unknown.") from None
    if sorted(zone for group in stored["groups"] for zone in group["zones"]) != sorted(zones):
        raise BeamDpError("groups must name each of the zones exactly once.")
    means = _array(stored["mean"], "mean", m)[:, None]
    if "profile" in stored:
        means = means + _array(stored["profile"], "profile", m, None)
    numbers = {zone: number for number, zone in enumerate(zones)}
    span, held = stored.get("history"), stored.get("holdout")
    return Model(
        zones=tuple(zones),
        profile=Profile(means, period, timezone),
        groups=tuple(_group(g, f"groups[{i}]", numbers) for i, g in enumerate(stored["groups"])),
        values=stored.get("values", "counts"),
        sensors=stored.get("sensors"),
        history=span
        and (clock.parse_instant(span["start"], "UTC"), clock.parse_instant(span["end"], "UTC")),
        holdout=held
        and Holdout(
            clock.parse_instant(held["start"], "UTC"),
            _array(held["counts"], "holdout.counts", m, None).astype(np.int64),
            Profile(_array(held["means"], "holdout.means", m, None), period, timezone),
        ),
        armax=tuple(_armax(each, m) for each in stored.get("armax", [])),
        source=source,
        private=not stored.get("not_private", False),
    )
