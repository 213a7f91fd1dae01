"""The report on a problem: one HTML page that holds its own pictures, and so works offline."""

import base64
import html
import io
import itertools
import math
from collections.abc import Mapping, Sequence
from functools import partial
from string import Template
from typing import Any

from matplotlib.figure import Figure

from decpomdp.core.errors import DecPomdpError
from decpomdp.core.text import printable
from decpomdp.envs.models.model import Model
from decpomdp.envs.rendering import picture
from decpomdp.envs.rendering.frame import Frame
from decpomdp.evaluation.teams import team_of
from decpomdp.planners.values.agents import NoExactValue
from decpomdp.policies.policy import Policy
from decpomdp.reporting import comparison_figure, diagrams, drawings, plots, tables
from decpomdp.reporting.outline import STEPS_PER_PAGE, outlines, team_outlines
from decpomdp.reporting.replay import INFINITE_EPISODE_STEPS, episode_frames
from decpomdp.reporting.rows import MethodRun, Row, groups_of

MOST_SHOWN_STEPS = 120  # for the policy and the episode; it keeps the page to a few megabytes
MOST_SVG_LETTERS = 10_000_000  # a wide policy is cut short here, or it would take minutes
SCENE_COLOURS = 64  # a palette makes each picture several times smaller

PAGE = Template("""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>$title</title><link rel="icon" href="data:,">
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #22272e }
body { margin: 2em auto; max-width: 72em; padding: 0 1em }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { border-bottom: 1px solid #d9d4c7; padding: .25em .7em; text-align: left }
.wide { overflow-x: auto } img { max-width: 100% }
.moment:not([hidden]) { display: flex; gap: 2em; flex-wrap: wrap; align-items: flex-start }
.stepper input { width: 20em; max-width: 50%; vertical-align: middle }
.stepper > p { margin-top: 0 }
</style></head><body>
<h1>$title</h1>
$sections
<script>
for (const stepper of document.querySelectorAll(".stepper")) {
  const slider = stepper.querySelector("input"), pages = stepper.querySelector(".pages").children;
  const show = () => [...pages].forEach((page, index) => { page.hidden = index != slider.value; });
  const [back, next] = stepper.querySelectorAll("button");
  back.onclick = () => { slider.stepDown(); show(); };
  next.onclick = () => { slider.stepUp(); show(); };
  slider.oninput = show;
  show();
}
</script></body></html>
""")


def report(
    model: Model,
    rows: Sequence[Row],
    runs: Mapping[str, MethodRun],
    missing: Sequence[str],
    seed: int,
) -> str:
    """Write the page about the first horizon in `rows`. The other horizons are only plotted.

    `runs` has each method's run at that horizon, and the best of these is drawn and played.
    """
    group = groups_of(rows)[0]
    styles = plots.styles_of(row.name for row in rows)
    table = f'<div class="wide">{tables.as_html(group)}</div>'
    table += "".join(f"<p>{html.escape(printable(note))}</p>" for note in missing)
    sections = {"Comparison": table + _figure_html(comparison_figure.figure_of(group), "values")}
    if group[0].horizon < math.inf:
        figure = plots.against_horizon(rows, styles)
        sections["Value against horizon"] = _figure_html(figure, "value against horizon")
    if sizes := {name: run.sizes for name, run in runs.items() if run.sizes}:
        figure = plots.against_size(sizes, group[0].upper_bound, styles)
        sections["Value against size"] = _figure_html(figure, "value against size")
    histories = {
        name: [*run.history, (run.seconds, run.history[-1][1])]
        for name, run in runs.items()
        if run.history and run.seconds
    }
    if histories:
        figure = plots.against_time(histories, group[0].upper_bound, styles)
        caveat = ", in the estimated model, which flatters a plan" * model.estimated
        sections[f"Value against time{caveat}"] = _figure_html(figure, "value against time")
    if runs:
        best = max((row for row in group if row.name in runs), key=lambda row: row.value)
        sections |= _policy_sections(model, best, runs[best.name].policy, seed)
    body = "\n".join(f"<h2>{html.escape(title)}</h2>\n{part}" for title, part in sections.items())
    title = html.escape(f"{printable(group[0].problem)}, horizon {group[0].horizon}")
    return PAGE.substitute(title=title, sections=body)


def _policy_sections(model: Model, row: Row, policy: Any, seed: int) -> dict[str, str]:
    def title(what: str, steps: int) -> str:
        cut = f" (the first {steps} steps)" if steps < row.horizon else ""
        return f"{what} of {printable(row.name)}{cut}"

    steps = (
        INFINITE_EPISODE_STEPS
        if row.horizon == math.inf
        else min(int(row.horizon), MOST_SHOWN_STEPS)
    )
    if isinstance(policy, Policy) and row.horizon == math.inf:
        try:
            drawn = diagrams.as_svg(diagrams.diagrams_of(policy, model))
        except DecPomdpError:  # the controllers are too large to find their shares of the steps
            drawn = diagrams.as_svg(diagrams.diagrams_of(policy, None))
        drawing = {f"The controllers of {printable(row.name)}": f'<div class="wide">{drawn}</div>'}
    else:
        pages, shown = _policy_pages(model, policy, row.horizon, steps)
        drawing = {title("The policy", shown): _stepper(pages, "steps shown")}
    frames = itertools.islice(episode_frames(model, policy, row.horizon, seed), steps + 1)
    return drawing | {title("An episode", steps): _stepper([*map(_frame_html, frames)], "step")}


def _policy_pages(model: Model, policy: Any, horizon: float, steps: int) -> tuple[list[str], int]:
    """Draw up to `steps` steps of a policy. Return the pages, and the last step that they show."""
    if isinstance(policy, Policy):
        outlines_from = partial(outlines, policy, model)
    else:
        outlines_from = partial(team_outlines, team_of(model, policy, horizon))
    pages = []
    stride = STEPS_PER_PAGE - 1  # each page begins with the step at which the last one ends
    for first in range(1, max(steps, 2), stride):
        try:
            by_agent = outlines_from(first)
        except NoExactValue as error:
            pages.append(f"<p>{html.escape(printable(str(error)))}</p>")
            return pages, first
        pages.append(f'<div class="wide">{drawings.as_svg(by_agent)}</div>')
        if len(by_agent[0].layers) < STEPS_PER_PAGE:  # every episode has ended
            return pages, steps
        if sum(map(len, pages)) > MOST_SVG_LETTERS:
            break
    return pages, first + stride


def _image_html(data: bytes, kind: str, description: str) -> str:
    source = f"data:image/{kind};base64,{base64.b64encode(data).decode()}"
    return f'<img alt="{description}" src="{source}">'


def _figure_html(figure: Figure, description: str) -> str:
    return _image_html(plots.encoded(figure, ".svg"), "svg+xml", description)


def _stepper(pages: list[str], label: str) -> str:
    """Show one page at a time, with a slider and buttons to turn them."""
    slider = f'<input type="range" min="0" max="{len(pages) - 1}" value="0" aria-label="{label}">'
    hidden = " hidden" * (len(pages) == 1)
    controls = f"<p{hidden}><button>Back</button> {slider} <button>Next</button></p>"
    return f'<div class="stepper">{controls}<div class="pages">{"".join(pages)}</div></div>'


def _frame_html(frame: Frame) -> str:
    image = ""
    if frame.scene:
        data = io.BytesIO()
        picture.draw_scene(frame.scene).quantize(SCENE_COLOURS).save(data, "PNG")
        image = _image_html(data.getvalue(), "png", "the state")
    lines = (frame.heading, frame.state, *frame.agents)
    items = "".join(f"<li>{html.escape(printable(line))}</li>" for line in lines)
    return f'<div class="moment">{image}<ul>{items}</ul></div>'
