"""One HTML page about a problem, which needs nothing but itself."""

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

from decpomdp.core.text import printable
from decpomdp.envs.models.model import Model
from decpomdp.envs.rendering import picture
from decpomdp.envs.rendering.frame import Frame
from decpomdp.evaluation.teams import team_of
from decpomdp.planners.values.agents import NoExactValue
from decpomdp.policies.policy import Policy
from decpomdp.reporting import drawings, machines, plots, standings, tables
from decpomdp.reporting.outline import STEPS, outlines, outlines_of
from decpomdp.reporting.replay import ENDLESS_STEPS, episode_frames
from decpomdp.reporting.rows import Row, Run, groups_of

SHOWN_STEPS = 120  # of the policy and of the episode, which keeps the page to a few megabytes
DRAWN_LETTERS = 10_000_000  # of SVG; a wider policy is cut shorter, or it would take minutes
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
    model: Model, rows: Sequence[Row], runs: Mapping[str, Run], missing: Sequence[str], seed: int
) -> str:
    """The runs are those of the first horizon in the rows. Its best policy is drawn and played."""
    own, looks = groups_of(rows)[0], plots.looks_of(row.name for row in rows)
    table = f'<div class="wide">{tables.as_html(own)}</div>'
    table += "".join(f"<p>{html.escape(printable(note))}</p>" for note in missing)
    sections = {"Comparison": table + _figure(standings.figure_of(own), "values")}
    if own[0].horizon < math.inf:
        figure = plots.against_horizon(rows, looks)
        sections["Value against horizon"] = _figure(figure, "value against horizon")
    if sizes := {name: run.sizes for name, run in runs.items() if run.sizes}:
        figure = plots.against_size(sizes, own[0].upper_bound, looks)
        sections["Value against size"] = _figure(figure, "value against size")
    histories = {
        name: [*run.history, (run.seconds, run.history[-1][1])]
        for name, run in runs.items()
        if run.history and run.seconds
    }
    if histories:
        figure = plots.against_time(histories, own[0].upper_bound, looks)
        fitted = ", in the estimated model, which flatters a plan" * model.estimated
        sections[f"Value against time{fitted}"] = _figure(figure, "value against time")
    if runs:
        best = max((row for row in own if row.name in runs), key=lambda row: row.value)
        sections |= _policy_sections(model, best, runs[best.name].policy, seed)
    body = "\n".join(f"<h2>{html.escape(title)}</h2>\n{part}" for title, part in sections.items())
    title = html.escape(f"{printable(own[0].problem)}, horizon {own[0].horizon}")
    return PAGE.substitute(title=title, sections=body)


def _policy_sections(model: Model, row: Row, policy: Any, seed: int) -> dict[str, str]:
    def title(what: str, steps: int) -> str:
        cut = f" (the first {steps} steps)" if steps < row.horizon else ""
        return f"{what} of {printable(row.name)}{cut}"

    steps = ENDLESS_STEPS if row.horizon == math.inf else min(int(row.horizon), SHOWN_STEPS)
    if isinstance(policy, Policy) and row.horizon == math.inf:
        drawn = machines.as_svg(machines.machines_of(policy, model))
        drawing = {f"The controllers of {printable(row.name)}": f'<div class="wide">{drawn}</div>'}
    else:
        pages, shown = _windows(model, policy, row.horizon, steps)
        drawing = {title("The policy", shown): _stepper(pages, "steps shown")}
    frames = itertools.islice(episode_frames(model, policy, row.horizon, seed), steps + 1)
    return drawing | {title("An episode", steps): _stepper([*map(_moment, frames)], "step")}


def _windows(model: Model, policy: Any, horizon: float, steps: int) -> tuple[list[str], int]:
    """Drawings of up to so many steps, and how many they show."""
    outlines_from, pages = partial(outlines, policy, model), []
    if not isinstance(policy, Policy):
        outlines_from = partial(outlines_of, team_of(model, policy, horizon))
    for first in range(1, max(steps, 2), STEPS - 1):  # each window begins where the last one ends
        try:
            window = outlines_from(first)
        except NoExactValue as error:
            pages.append(f"<p>{html.escape(printable(str(error)))}</p>")
            first -= STEPS - 1
            break
        pages.append(f'<div class="wide">{drawings.as_svg(window)}</div>')
        if len(window[0].layers) < STEPS:  # every episode has ended
            first = steps
        if first == steps or sum(map(len, pages)) > DRAWN_LETTERS:
            break
    return pages, first + STEPS - 1


def _image(data: bytes, kind: str, description: str) -> str:
    source = f"data:image/{kind};base64,{base64.b64encode(data).decode()}"
    return f'<img alt="{description}" src="{source}">'


def _figure(figure: Figure, description: str) -> str:
    return _image(plots.encoded(figure, ".svg"), "svg+xml", description)


def _stepper(pages: list[str], what: str) -> str:
    slider = f'<input type="range" min="0" max="{len(pages) - 1}" value="0" aria-label="{what}">'
    hidden = " hidden" * (len(pages) == 1)
    controls = f"<p{hidden}><button>Back</button> {slider} <button>Next</button></p>"
    return f'<div class="stepper">{controls}<div class="pages">{"".join(pages)}</div></div>'


def _moment(frame: Frame) -> str:
    data, image = io.BytesIO(), ""
    if frame.scene:
        picture.draw_scene(frame.scene).quantize(SCENE_COLOURS).save(data, "PNG")
        image = _image(data.getvalue(), "png", "the state")
    lines = (frame.heading, frame.state, *frame.agents)
    items = "".join(f"<li>{html.escape(printable(line))}</li>" for line in lines)
    return f'<div class="moment">{image}<ul>{items}</ul></div>'
