"""The mechanisms: each designs a pre-filter, and the post-filter that goes with it.

To add one, write a module whose `MECHANISM` is a `base.Mechanism`, and give it a line in
`spec.types.MECHANISMS`. Nothing here ever sees a raw count.
"""

import importlib

from beam_dp.errors import BeamDpError, suggest
from beam_dp.mechanisms.base import Mechanism
from beam_dp.spec.types import MECHANISMS


def named(name: str) -> Mechanism:
    if name not in MECHANISMS:
        raise BeamDpError(f"There is no mechanism '{name}'. {suggest(name, MECHANISMS)}")
    mechanism: Mechanism = importlib.import_module(f"{__name__}.{MECHANISMS[name]}").MECHANISM
    return mechanism


def default_name(has_model: bool) -> str:
    return "wiener" if has_model else "zfe"
