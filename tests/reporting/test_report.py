"""The HTML report and its plots."""

import itertools
import os
import re
import shutil
import subprocess

import pytest
from conftest import SAMPLES

from decpomdp.reporting import plots, report

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
FLAGS = """--headless --disable-gpu --no-first-run --disable-background-networking
--disable-component-update --disable-sync --enable-logging=stderr --dump-dom"""
SCRIPT = "<script>console.error(1)</script>"
CLICKS = """<script>
const episode = [...document.querySelectorAll(".stepper")].pop();
episode.querySelectorAll("button")[1].click();
episode.querySelectorAll("button")[1].click();
onload = () => { document.title = [
  document.scripts.length, [...document.images].every(image => image.naturalWidth > 0),
  episode.querySelector(".moment:not([hidden]) li").textContent].join("|"); };
</script>"""


@pytest.fixture
def page(cli, tmp_path):
    model = (SAMPLES / "corridor.dpomdp").read_text()
    (tmp_path / "odd&.dpomdp").write_text(model.replace("go", SCRIPT).replace("dark", SCRIPT))
    planners = "--planner", "imbdp", "--planner", "baga"
    cli("report", "odd&.dpomdp", "--horizon", 8, *planners, "--points", 2)
    return tmp_path / "report.html"


@pytest.mark.slow
def test_the_report_is_self_contained(page):
    text = page.read_text()
    assert SCRIPT not in text
    assert "&lt;script&gt;console.error(1)" in text
    assert len(re.findall("<h2>", text)) == 5
    assert all(source.startswith("data:") for source in re.findall(r'(?:src|href)="([^"]*)"', text))


def test_a_policy_too_wide_to_draw_whole_is_cut_short(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(report, "MOST_SVG_LETTERS", 0)
    cli("report", "tiger", "--horizon", 8, "--planner", "baga", "--points", 1)
    assert "The policy of baga (the first 6 steps)" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")
def test_the_report_works_in_a_browser(page, tmp_path):
    page.write_text(page.read_text().replace("</body>", CLICKS + "</body>"))
    flags = [*FLAGS.split(), f"--user-data-dir={tmp_path / 'profile'}"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    command = [CHROMIUM, *flags, page.as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert "<title>2|true|step 2 of 8" in shown.stdout
    assert "CONSOLE" not in shown.stderr


@pytest.mark.parametrize("last", [0.37, 2.5, 23, 300])
def test_the_labels_of_a_time_axis_do_not_overlap(last):
    figure = plots.against_time({"mine": [(0.22, 1), (last, 2)]}, 3, plots.styles_of(["mine"]))
    plots.encoded(figure, "png")
    axes = figure.axes[0]
    low, high = axes.get_xlim()
    labels = [label for label in axes.get_xticklabels(which="both") if label.get_text()]
    visible = [label for label in labels if low <= label.get_position()[0] <= high]
    boxes = [label.get_window_extent() for label in visible]
    assert boxes
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


def test_a_method_has_one_colour_throughout_a_report(cli, monkeypatch):
    colours = {}
    encoded = plots.encoded

    def record_colours(figure, suffix):
        for axes in figure.axes:
            if legend := axes.get_legend():
                names, lines = legend.get_texts(), legend.get_lines()
            else:
                names = axes.get_yticklabels()
                lines = [line for line in axes.lines if line.get_marker() != "None"]
            for name, line in zip(names, lines, strict=True):
                colours.setdefault(name.get_text(), []).append(line.get_color())
        return encoded(figure, suffix)

    monkeypatch.setattr(plots, "encoded", record_colours)
    cli("report", "tiger", "--horizon", 3, "--planner", "baga", "--planner", "jesp", "--points", 2)
    for name in ("baga", "jesp"):
        assert colours[name] == [colours[name][0]] * 3
    assert colours["baga"] != colours["jesp"]
