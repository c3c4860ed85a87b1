"""Differentially private live statistics from sensor events, on Apache Beam.

The names in `__all__` are the whole public API; everything in submodules is internal. They load
on first use, so that `Spec`, `design` and `release` never import Beam.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from beam_dp.design.plan import Plan, design
    from beam_dp.errors import BeamDpError
    from beam_dp.formats.event import Event
    from beam_dp.jobs.local import fit, release
    from beam_dp.models.model import Model
    from beam_dp.spec.types import Spec
    from beam_dp.transforms.count import CountEvents
    from beam_dp.transforms.postfilter import PostFilter
    from beam_dp.transforms.private_filter import PrivateFilter
    from beam_dp.transforms.privatize import Privatize
    from beam_dp.transforms.read import ReadEvents
    from beam_dp.transforms.write import WriteRelease

__all__ = [
    "BeamDpError",
    "CountEvents",
    "Event",
    "Model",
    "Plan",
    "PostFilter",
    "PrivateFilter",
    "Privatize",
    "ReadEvents",
    "Spec",
    "WriteRelease",
    "design",
    "fit",
    "release",
]

_HOMES = {
    "BeamDpError": "errors",
    "CountEvents": "transforms.count",
    "Event": "formats.event",
    "Model": "models.model",
    "Plan": "design.plan",
    "PostFilter": "transforms.postfilter",
    "PrivateFilter": "transforms.private_filter",
    "Privatize": "transforms.privatize",
    "ReadEvents": "transforms.read",
    "Spec": "spec.types",
    "WriteRelease": "transforms.write",
    "design": "design.plan",
    "fit": "jobs.local",
    "release": "jobs.local",
}

# The function `design` has the name of a subpackage. Python sets that attribute when it first
# loads the subpackage, so load it now and take the name back.
importlib.import_module("beam_dp.design")
del globals()["design"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'beam_dp' has no attribute {name!r}")
    return getattr(importlib.import_module(f"beam_dp.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
