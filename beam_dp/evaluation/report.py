"""One self-contained HTML page on what privacy costs. It holds raw, non-private values."""

import base64
from collections.abc import Iterable
from html import escape

from beam_dp.evaluation import figures, outlook
from beam_dp.evaluation.compare import Comparison
from beam_dp.mechanisms.common.target import build_target
from beam_dp.models.model import CountModel
from beam_dp.plan.design import design
from beam_dp.spec.types import Spec

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 60rem; margin: 0 auto; padding: 0 1rem 3rem;
       color: #1a1a1a; background: #fff; overflow-wrap: anywhere }
.raw { background: #b00020; color: #fff; padding: .7rem 1rem; position: sticky; top: 0; margin: 0 }
img { max-width: 100% } .scroll { overflow-x: auto }
table { border-collapse: collapse; width: 100% }
th, td { padding: .25rem .6rem; text-align: right;
         border-bottom: 1px solid #ddd; overflow-wrap: normal }
th:nth-child(-n+2), td:nth-child(-n+2) { text-align: left } .chosen { font-weight: bold }
"""
_TABLE_OUTPUTS = 50


def _section(title: str, text: str, png: bytes) -> str:
    source = "data:image/png;base64," + base64.b64encode(png).decode()
    return f'<h2>{title}</h2><p>{escape(text)}</p><img alt="{title}" src="{source}">'


def score_columns(spec: Spec) -> dict[str, str]:
    parts = {"noise_rmse": "from noise", "dropping_rmse": "from dropping"}
    return {
        "predicted_rmse": "predicted RMSE",
        "measured_rmse": "measured RMSE",
        **(parts if spec.input.person else {}),
        "coverage": "in 95% band",
    }


def score_cells(score: dict[str, float | None], columns: Iterable[str]) -> list[str]:
    return [
        "-" if score[key] is None else format(score[key], ".1%" if key == "coverage" else ".4g")
        for key in columns
    ]


def remarks(comparison: Comparison, chosen: str) -> str:
    said = []
    if comparison.spec.input.person:
        said.append(
            f"Bounding keeps {comparison.kept[chosen]:.1%} of the events. Errors are measured "
            "against all events, but the prediction and the band cover the noise alone."
        )
    if plain := comparison.plans.get("input_noise"):
        said.append(outlook.plain_noise(plain))
    return " ".join(said)


def _table(comparison: Comparison, chosen: str) -> str:
    scores = comparison.scores()
    columns = score_columns(comparison.spec)
    header = ("output", "mechanism", *columns.values())
    rows = ["<tr>" + "".join(f"<th>{title}</th>" for title in header) + "</tr>"]
    for name in comparison.spec.output_names[:_TABLE_OUTPUTS]:
        for mechanism, by_output in scores.items():
            cells = [name, figures.LABELS[mechanism], *score_cells(by_output[name], columns)]
            opening = '<tr class="chosen">' if mechanism == chosen else "<tr>"
            rows.append(opening + "".join(f"<td>{escape(cell)}</td>" for cell in cells) + "</tr>")
    return f'<div class="scroll"><table>{"".join(rows)}</table></div>'


def render(comparison: Comparison, model: CountModel | None, chosen: str) -> str:
    spec = comparison.spec
    epsilons = [spec.privacy.epsilon * factor for factor in (1 / 9, 1 / 3, 1, 3, 9)]
    curves = {
        mechanism: [
            (
                plan
                if e == spec.privacy.epsilon
                else design(plan.spec.with_privacy(epsilon=e), model=model, mechanism=mechanism)
            ).rmse
            for e in epsilons
        ]
        for mechanism, plan in comparison.plans.items()
        if mechanism in ("zfe", "wiener", "input_noise", chosen)
    }
    target = build_target(spec, model and model.for_spec(spec))
    more = ""
    if len(spec.outputs) > figures.MOST_OUTPUTS:
        more = (
            f" The pictures show the first {figures.MOST_OUTPUTS} outputs, and the table up to "
            f"{_TABLE_OUTPUTS}; --json has them all."
        )
    body = [
        '<p class="raw"><b>Not private. Do not publish.</b> This page holds raw values from '
        "the log.</p>",
        f"<h1>What privacy costs: {escape(spec.name)}</h1>",
        f"<p>A release from this spec, unlike this page, would carry this guarantee. "
        f"{escape(comparison.plans[chosen].guarantee)}</p>",
        _section(
            "True and private values",
            f"The first days from {spec.time.label(0)}. The band is the value ± 1.96 stderr.{more}",
            figures.series(comparison, chosen),
        ),
        _section(
            "Error by mechanism",
            "Root mean square error over the whole range, at the same guarantee. A mechanism is "
            "worth its privacy only where it beats the model alone, which uses no private data.",
            figures.errors(comparison),
        ),
        _table(comparison, chosen),
        f"<p>{escape(remarks(comparison, chosen))}</p>",
        _section(
            "Noise and dropped events",
            "The two parts of the error, by the local hour. Dropping grows through a unit, as "
            "people use up what they may add. Wider bounds drop less and need more noise: "
            "`beam-dp tune` finds the balance.",
            figures.by_hour(comparison, chosen),
        )
        if spec.input.person
        else "",
        _section(
            "Error against epsilon",
            f"What the plan expects at other values of epsilon, with delta {spec.privacy.delta:g}.",
            figures.tradeoff(epsilons, curves, spec.privacy.epsilon, spec.output_names),
        ),
        _section(
            "Filter responses",
            "The pre-filter boosts the rhythms that an output needs before noise is added. The "
            "post-filter scales them back, and the noise with them.",
            figures.responses(comparison, chosen, target),
        ),
    ]
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">"
        f"<title>Not private: {escape(spec.name)}</title><style>{_STYLE}</style>"
        f"<body>{chr(10).join(body)}</body></html>"
    )
