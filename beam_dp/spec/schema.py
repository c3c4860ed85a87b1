"""The JSON Schema of a spec, for editors. It is made from the parser's own tables."""

import json
from collections.abc import Iterable
from typing import Any

from beam_dp.spec import source, types
from beam_dp.spec.filters import FILTER_KEYS, FORECAST_METHODS
from beam_dp.spec.outages import COLUMNS
from beam_dp.spec.outputs import OPTIONS
from beam_dp.spec.parse import KEYS
from beam_dp.spec.privacy import BUDGET_KEYS

# YAML tools type `007`, `ON` and `1e-6` in their own ways, so a scalar may have any type.
_SCALAR = {"type": ["string", "number", "boolean", "null"]}
_SCALARS = {"anyOf": [_SCALAR, {"type": "array", "items": _SCALAR}]}
_CHOICES = {
    **types.MECHANISM_CHOICES,
    **types.PRIVACY_CHOICES,
    **source.CHOICES,
    "statistic": types.STATISTICS,
    "method": FORECAST_METHODS,
}


def _object(required: Iterable[str], optional: Iterable[str] = (), **special: Any) -> Any:
    choices = {key: {"enum": list(values)} for key, values in _CHOICES.items()}
    return {
        "type": "object",
        "required": list(required),
        "additionalProperties": False,
        "properties": {
            key: (choices | special).get(key, _SCALAR) for key in (*required, *optional)
        },
    }


def _mapping(values: Any) -> Any:
    return {"type": "object", "additionalProperties": values}


def spec_schema() -> dict[str, Any]:
    numbers = dict.fromkeys(("taps", "b", "a"), _SCALARS)
    filters = [
        _object(("type", *required), optional, type={"const": kind}, **numbers)
        for kind, (required, optional) in FILTER_KEYS.items()
    ]
    term = {"zones": {"anyOf": [_SCALARS, _mapping(_SCALAR)]}, "filter": {"$ref": "#/$defs/filter"}}
    terms = {"type": "array", "items": _object(term, (), **term)}
    forms = [
        _object(term, OPTIONS, **term),
        terms,
        _object(["terms"], OPTIONS, terms=terms),
    ]
    sections = {
        "time": _object(*KEYS["time"]),
        "input": _object(
            *KEYS["input"],
            **dict.fromkeys(source.LISTS, _SCALARS),
            where=_mapping(_SCALARS),
            rename=_mapping(_SCALAR),
        ),
        "zones": {"anyOf": [{"type": "string"}, _mapping(_SCALARS)]},
        "privacy": _object(
            *KEYS["privacy"],
            events_per_visit={"anyOf": [_SCALAR, _mapping(_SCALAR)]},
            value_range=_SCALARS,
            budget=_object(*BUDGET_KEYS),
        ),
        "outages": {
            "anyOf": [
                {"type": "string"},
                {"type": "array", "items": _object(COLUMNS[:2], COLUMNS[2:])},
            ]
        },
        "outputs": _mapping({"anyOf": forms}),
        "mechanism": _object(*KEYS["mechanism"], type={"enum": list(types.MECHANISMS)}),
    }
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "beam-dp spec",
        **_object(*KEYS[""], **sections),
        "$defs": {"filter": {"anyOf": filters}},
    }


if __name__ == "__main__":
    print(json.dumps(spec_schema(), indent=1))
