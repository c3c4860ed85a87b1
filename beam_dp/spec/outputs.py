"""The `outputs` section."""

import math

from beam_dp.spec import clock, limits, types
from beam_dp.spec.document import Node
from beam_dp.spec.fields import zone_number
from beam_dp.spec.filters import parse_filter

OPTIONS = ("non_negative", "statistic", "hide_below")


def _weights(node: Node, zones: dict[str, int]) -> dict[int, float]:
    if node.is_text and node.text() in ("all", "each"):
        return dict.fromkeys(zones.values(), 1.0)
    if node.is_mapping:
        pairs = [(zone, item, item.number()) for zone, item in node.entries().items()]
    else:
        pairs = [(item.text(), item, 1.0) for item in node.items()]
    weights = {zone_number(zone, item, zones): weight for zone, item, weight in pairs}
    if len(weights) < len(pairs):
        raise node.error("a zone is listed twice. To count it double, write {zone: 2}.")
    weights = {zone: weight for zone, weight in sorted(weights.items()) if abs(weight) > 1e-30}
    if not weights:
        raise node.error("every weight is zero. Give at least one zone a weight.")
    return weights


def _term(fields: dict[str, Node], time: clock.Clock, zones: dict[str, int]) -> types.Term:
    weights = _weights(fields["zones"], zones)
    term_filter = parse_filter(fields["filter"], time.period)
    if term_filter.type == "running_total" and not term_filter.interval:
        if time.periods is None:
            raise fields["filter"].error(
                "a running total's noise depends on how long it runs. Add time.end, or "
                "time.horizon such as 365d."
            )
        if time.periods > limits.TOTAL_HORIZON:
            raise fields["filter"].error(
                f"a running total can span {limits.TOTAL_HORIZON:,} periods, not "
                f"{time.periods:,}. Use a longer period or a shorter range."
            )
    return types.Term(tuple(weights), tuple(weights.values()), term_filter)


def _expand(name: str, node: Node, time: clock.Clock, zones: dict[str, int]) -> list[types.Output]:
    """The output that an entry describes, or with `zones: each` one for every zone."""
    single = node.is_mapping and "terms" not in node.entries()
    fields = {"terms": node}
    if node.is_mapping or node.is_text:
        fields = node.fields(("zones", "filter") if single else ("terms",), OPTIONS)
    options = (
        "non_negative" in fields and fields["non_negative"].flag(),
        fields["statistic"].choice(types.STATISTICS) if "statistic" in fields else "count",
        fields["hide_below"].number(0) if "hide_below" in fields else None,
    )
    parts = [fields] if single else [n.fields(("zones", "filter")) for n in fields["terms"].items()]
    if len(parts) * len(zones) > limits.ZONE_USES * 10:
        raise node.error(f"{len(parts):,} terms are too many for so many zones. Merge some.")
    terms = tuple(_term(part, time, zones) for part in parts)
    if any(t.filter.interval for t in terms) and len({t.filter for t in terms}) > 1:
        raise node.error(
            "a total, or a reset, must be the filter of every term. Make other outputs of the rest."
        )
    if options[1] != "count" and any(term.filter.type == "forecast" for term in terms):
        raise node.error("a forecast is of counts. Remove `statistic`.")
    if options[1] == "mean" and any(min(*t.weights, t.filter.taps().min()) < 0 for t in terms):
        raise node.error("a mean needs weights and taps that are not negative. Use statistic: sum.")
    each = [part["zones"].raw.value == "each" for part in parts]
    if not any(each):
        return [types.Output(name, terms, *options)]
    if not all(each):
        raise node.error("only some terms say `zones: each`. Use it in all of them or in none.")
    return [
        types.Output(
            name.replace("{zone}", zone) if "{zone}" in name else f"{name}_{zone}",
            tuple(types.Term((number,), (1.0,), term.filter) for term in terms),
            *options,
        )
        for zone, number in zones.items()
    ]


def parse_outputs(
    node: Node, time: clock.Clock, zones: dict[str, int], has_values: bool
) -> tuple[types.Output, ...]:
    outputs: dict[str, types.Output] = {}
    uses = 0
    for name, item in node.entries().items():
        for output in _expand(name, item, time, zones):
            if outputs.setdefault(output.name, output) is not output:
                raise item.error(f"two outputs would be named '{output.name}'. Rename one.")
            if output.statistic != "count" and not has_values:
                raise item.error(
                    f"a {output.statistic} needs input.value, the column that it is of. Add that."
                )
            uses += sum(len(term.zones) for term in output.terms)
        if len(outputs) > limits.OUTPUTS or uses > limits.ZONE_USES:
            raise item.error(
                f"a spec may have {limits.OUTPUTS:,} outputs that name {limits.ZONE_USES:,} zones "
                "in all. Use fewer."
            )
    return tuple(outputs.values())


def grain(outputs: tuple[types.Output, ...], time: clock.Clock) -> str | None:
    """If all outputs are totals: the longest periods that make up all their intervals.

    Measuring in those takes one draw of noise for each, and not one for every stated period.
    """
    if not all(output.is_total for output in outputs):
        return None
    clocks = [time.by(length) for length in {str(output.interval) for output in outputs}]
    fixed = [each.period for each in clocks if not each.calendar]
    options = [clock.format_duration(math.gcd(*fixed))] if fixed else list(clock.CALENDAR)[::-1]
    for option in map(time.by, options):
        is_coarser = option.period >= time.period and (option.calendar or not time.calendar)
        if is_coarser and all(
            each == option or (each.period > option.period and not option.first_split(each))
            for each in clocks
        ):
            return option.length
    return None


def misfit(spec: types.Spec) -> str | None:
    """Why an output's intervals cannot be made of the spec's periods."""
    time = spec.time
    for length, name in {o.interval: o.name for o in spec.outputs if o.interval}.items():
        longer = time.by(str(length))
        if (split := time.first_split(longer)) is not None:
            return (
                f"the intervals of '{name}' ({length}) are not made of whole periods of "
                f"{time.length}: one begins at {clock.format_instant(split, time.timezone)}. Use a "
                "period that divides an hour, and start on the hour."
            )
        if time.most_within(longer) > limits.TAPS:
            return f"an interval of '{name}' has over {limits.TAPS:,} periods. Use a longer period."
    return None
