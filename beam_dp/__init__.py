"""Differentially private live statistics from sensor events, on Apache Beam.

The names in `__all__` are the whole public API; everything in submodules is internal. They load
on first use, so that only the transforms import Beam.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from beam_dp.errors import BeamDpError
    from beam_dp.evaluation.evaluate import evaluate
    from beam_dp.evaluation.tune import tune
    from beam_dp.jobs.local import fit, release
    from beam_dp.jobs.reuse import apply
    from beam_dp.logs.event import Event
    from beam_dp.plan.design import Plan, design
    from beam_dp.spec.types import Spec
    from beam_dp.store.model import Model
    from beam_dp.transforms.count import CountEvents
    from beam_dp.transforms.postfilter import PostFilter
    from beam_dp.transforms.private_filter import PrivateFilter
    from beam_dp.transforms.privatize import Privatize
    from beam_dp.transforms.sinks.write import WriteRelease
    from beam_dp.transforms.sources.read import ReadEvents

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
    "apply",
    "design",
    "evaluate",
    "fit",
    "release",
    "tune",
]

_HOMES = {
    "BeamDpError": "errors",
    "CountEvents": "transforms.count",
    "Event": "logs.event",
    "Model": "store.model",
    "Plan": "plan.design",
    "PostFilter": "transforms.postfilter",
    "PrivateFilter": "transforms.private_filter",
    "Privatize": "transforms.privatize",
    "ReadEvents": "transforms.sources.read",
    "Spec": "spec.types",
    "WriteRelease": "transforms.sinks.write",
    "apply": "jobs.reuse",
    "design": "plan.design",
    "evaluate": "evaluation.evaluate",
    "fit": "jobs.local",
    "release": "jobs.local",
    "tune": "evaluation.tune",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'beam_dp' has no attribute {name!r}")
    return getattr(importlib.import_module(f"beam_dp.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
