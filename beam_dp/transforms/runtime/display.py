"""What the transforms tell a runner's monitoring page. All of it is public."""

from typing import Any

from apache_beam.transforms.display import DisplayDataItem

from beam_dp.errors import listing
from beam_dp.plan.design import Plan
from beam_dp.privacy.guarantee import NOT_PRIVATE


def items(**values: Any) -> dict[str, Any]:
    """Those that are None are left out."""
    labels = {key: key.replace("_", " ").capitalize() for key in values}
    return {k: DisplayDataItem(v, label=labels[k]) for k, v in values.items() if v is not None}


def of_outputs(plan: Plan) -> dict[str, Any]:
    return items(mechanism=plan.mechanism, outputs=listing(plan.spec.output_names))


def of_plan(plan: Plan, insecure_seed: int | None) -> dict[str, Any]:
    privacy = plan.prefilter.privacy
    return items(
        release=plan.spec.name,
        guarantee=plan.guarantee if insecure_seed is None else NOT_PRIVATE,
        epsilon=float(privacy.epsilon),
        delta=float(privacy.delta),
        unit=privacy.unit,
        noise=privacy.noise,
        period=plan.spec.time.length,
    )
