"""The pictures of the report."""

import io
import itertools
from collections.abc import Sequence
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from beam_dp import mechanisms, spectra
from beam_dp.convolution import fft_size
from beam_dp.errors import import_extra
from beam_dp.evaluation.compare import MODEL_ONLY, Comparison
from beam_dp.mechanisms.common.target import Target
from beam_dp.spec.clock import DAY, HOUR, time_of_week
from beam_dp.spec.types import MECHANISMS

MOST_OUTPUTS = 6
LABELS = {name: mechanisms.named(name).label for name in MECHANISMS}
LABELS[MODEL_ONLY] = "model alone, no data"
# Okabe and Ito's palette, which colour-blind readers can tell apart.
_PALETTE = ("#0072B2", "#009E73", "#CC79A7", "#E69F00", "#D55E00", "#56B4E9", "#F0E442")
_COLOURS = dict(zip(MECHANISMS, itertools.cycle(_PALETTE))) | {MODEL_ONLY: "#888888"}


def require_matplotlib() -> Any:
    return import_extra("matplotlib.figure", "plots", "The report")


def _panels(titles: Sequence[str], columns: int, height: float) -> tuple[Any, list[Any]]:
    rows = -(-len(titles) // columns)
    figure = require_matplotlib().Figure(figsize=(10, height * rows + 0.5), layout="constrained")
    panels = [figure.add_subplot(rows, columns, i + 1) for i in range(len(titles))]
    for panel, title in zip(panels, titles):
        panel.set_title(title[:60], loc="left", fontsize=11, fontweight="bold", parse_math=False)
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
        panel.set_axisbelow(True)
    return figure, panels


def _png(figure: Any) -> bytes:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    if handles:
        figure.legend(
            handles, labels, loc="outside upper center", ncols=min(len(labels), 5), frameon=False
        )
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110, metadata={"Software": None})
    return image.getvalue()


def series(
    comparison: Comparison,
    mechanism: str,
    first: int = 0,
    outputs: Sequence[int] | None = None,
) -> bytes:
    """True and private values over 72 hours, or 200 periods if that is longer."""
    from matplotlib import dates

    clock, names = comparison.spec.time, comparison.spec.output_names
    outputs = outputs or range(min(len(names), MOST_OUTPUTS))
    figure, panels = _panels([names[output] for output in outputs], 1, 2.4)
    length = int(np.clip(3 * DAY // clock.period, 200, 5000))
    stretch = np.arange(first, min(first + length, comparison.truth.shape[1]))
    estimates, colour = comparison.estimates[mechanism], _COLOURS[mechanism]
    for panel, output in zip(panels, outputs):
        # A total has few rows, so all of them are shown.
        is_total = comparison.spec.outputs[output].is_total
        shown = np.flatnonzero(~np.isnan(comparison.truth[output])) if is_total else stretch
        times = clock.start_of(shown).astype("datetime64[us]")
        value, band = estimates.values[output, shown], 1.96 * estimates.stderr[output, shown]
        if mechanism != "input_noise" and "input_noise" in comparison.estimates:
            noisy = comparison.estimates["input_noise"].values[output, shown]
            panel.plot(
                times,
                noisy,
                color=_COLOURS["input_noise"],
                lw=0.7,
                alpha=0.7,
                label=LABELS["input_noise"],
            )
        panel.fill_between(
            times,
            value - band,
            value + band,
            color=colour,
            alpha=0.25,
            lw=0,
            label="95% band",
            zorder=2,
        )
        panel.plot(
            times, value, color=colour, lw=1.2, label=f"private ({LABELS[mechanism]})", zorder=3
        )
        panel.plot(
            times, comparison.truth[output, shown], color="black", lw=0.9, label="true", zorder=4
        )
        locator = dates.AutoDateLocator(tz=ZoneInfo(clock.timezone))
        panel.xaxis.set_major_locator(locator)
        panel.xaxis.set_major_formatter(
            dates.ConciseDateFormatter(locator, ZoneInfo(clock.timezone), show_offset=False)
        )
        panel.set_ylabel(comparison.spec.outputs[output].statistic.replace("count", "events"))
        panel.margins(x=0)
    return _png(figure)


def errors(comparison: Comparison) -> bytes:
    scores, names = comparison.scores(), comparison.spec.output_names[:MOST_OUTPUTS]
    figure, panels = _panels(names, min(len(names), 3), 2.6)
    for number, (panel, name) in enumerate(zip(panels, names)):
        labels = [LABELS[mechanism] for mechanism in scores]
        measured, predicted = (
            [s[name][key] or np.nan for s in scores.values()]
            for key in ("measured_rmse", "predicted_rmse")
        )
        panel.barh(labels, measured, color=[_COLOURS[mechanism] for mechanism in scores])
        panel.plot(predicted, labels, "k|", ms=14, mew=2, label="predicted before seeing data")
        panel.invert_yaxis()
        panel.tick_params(labelleft=number % 3 == 0)
        panel.set_xlabel("measured RMSE")
    return _png(figure)


def by_hour(comparison: Comparison, mechanism: str) -> bytes:
    clock, names = comparison.spec.time, comparison.spec.output_names[:MOST_OUTPUTS]
    figure, panels = _panels(names, min(len(names), 3), 2.6)
    hours = time_of_week(clock.times(0, comparison.truth.shape[1]), clock.timezone) % DAY // HOUR
    noiseless, seen = comparison.noiseless[mechanism], np.unique(hours)
    parts = {
        "noise": (comparison.estimates[mechanism].values - noiseless, _COLOURS[mechanism]),
        "dropped events": (noiseless - comparison.truth, "black"),
    }
    for output, panel in enumerate(panels):
        for label, (error, colour) in parts.items():
            rmse = [np.sqrt(np.nanmean(error[output, hours == hour] ** 2)) for hour in seen]
            panel.plot(seen + 0.5, rmse, "o-", ms=3, color=colour, label=label)
        panel.set(xlabel="hour of the day", ylabel="RMSE", xlim=(0, 24), xticks=range(0, 25, 6))
        panel.set_ylim(bottom=0)
    return _png(figure)


def tradeoff(
    epsilons: Sequence[float],
    curves: dict[str, list[dict[str, float]]],
    chosen: float,
    names: Sequence[str],
) -> bytes:
    """`curves` has, for each mechanism and epsilon, the expected error of each output."""
    names = names[:MOST_OUTPUTS]
    figure, panels = _panels(names, min(len(names), 3), 2.8)
    for panel, name in zip(panels, names):
        for mechanism, curve in curves.items():
            panel.loglog(
                epsilons,
                [e[name] for e in curve],
                "o-",
                ms=3,
                color=_COLOURS[mechanism],
                label=LABELS[mechanism],
            )
        panel.axvline(chosen, color="black", lw=0.8, ls="--", label="this spec")
        panel.set_xticks(epsilons, [f"{epsilon:.2g}" for epsilon in epsilons])
        panel.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
        panel.set(xlabel="epsilon (lower is more private)", ylabel="expected RMSE")
    return _png(figure)


def responses(comparison: Comparison, mechanism: str, target: Target) -> bytes:
    """The gains of F, G and H for the first zone of each output."""
    plan, spec = comparison.plans[mechanism], comparison.spec
    outputs = range(min(len(spec.outputs), MOST_OUTPUTS))
    zones = [min(z for z, column in target.columns.items() if o in column) for o in outputs]
    titles = [
        f"{spec.outputs[o].name[:18]}, from {list(spec.zones)[spec.series[z].zone][:12]}"
        for o, z in zip(outputs, zones)
    ]
    figure, panels = _panels(titles, min(len(titles), 3), 2.8)
    for panel, output, zone in zip(panels, outputs, zones):
        wanted = target.matrix([output], [zone])[0, 0]
        size = min(fft_size(max(16 * len(wanted), 1024)), 1 << 15)
        pre, post = np.zeros(1), np.zeros(size // 2 + 1, complex)
        stages = [s for g in plan.groups for s in g.linear.stages if output in s.outputs]
        for stage in stages:
            for column, mix in enumerate(stage.inputs):
                for number, weight in zip(*mix):
                    channel = plan.prefilter.channels[number]
                    for feed in (feed for feed in channel.feeds if zone in feed.zones):
                        norm = float(np.linalg.norm(feed.taps)) or 1.0
                        taps = stage.kernel.taps[list(stage.outputs).index(output), column]
                        pre = feed.taps / norm
                        post += (
                            spectra.frequency_response(taps, size)
                            * stage.gain
                            * weight
                            * norm
                            / channel.sigma
                        )
        gains = [np.abs(spectra.frequency_response(taps, size)) for taps in (wanted, pre)] + [
            np.abs(post)
        ]
        cycles = np.linspace(0, 0.5, size // 2 + 1) * HOUR / spec.time.period
        for gain, label, colour in zip(
            gains,
            ("wanted filter F", "pre-filter G", "post-filter H"),
            ("black", "#0072B2", "#D55E00"),
        ):
            panel.loglog(
                cycles[1:],
                np.maximum(gain[1:], 1e-4 * gain.max() + 1e-30),
                color=colour,
                lw=1,
                label=label,
            )
        panel.set(xlabel="cycles per hour", ylabel="gain")
    return _png(figure)
