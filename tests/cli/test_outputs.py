"""An output never replaces an input, nor takes the suffix of another kind of file."""

import re
import shutil
from pathlib import Path

import pytest
from conftest import SAMPLES, refused

import decpomdp

LISTEN = decpomdp.FiniteMemory(lambda step, seen: [1, 0, 0])


@pytest.mark.parametrize(
    "line",
    [
        "solve hall.dpomdp --horizon 1 --output hall.dpomdp",
        "solve hall --horizon 1 --output ./link",
        "solve hall --horizon 2 --start plan.json --output plan.json",
        "compare hall.dpomdp --horizon 1 --policy plan.json --episodes 100 --output plan.json",
        "table results.csv --episodes 100 --output results.csv",
        "table results.csv --episodes 100 --output plan.json",
        "export hall.dpomdp hall.dpomdp",
        "record hall.npz random --horizon 1 --output hall.npz",
        "report hall --horizon 1 --output hall",
        "replay hall plan.json --gif hall",
        "show plan.json --model hall --format text --output hall",
        "solve box_pushing_grid --set map=hall --horizon 1 --output hall",
    ],
)
def test_output_spares_the_input(cli, line):
    for name in ("hall.dpomdp", "hall"):
        shutil.copy(SAMPLES / "corridor.dpomdp", name)
    Path("link").symlink_to("hall")
    Path("results.csv").write_text(
        "problem,horizon,method,policy\nhall.dpomdp,1,theirs,plan.json\n"
    )
    decpomdp.load("hall").save("hall.npz")
    decpomdp.solve("hall", 1, "baga").policy.save("plan.json")
    file = Path(line.split()[-1])
    before = file.read_bytes()
    assert re.search(
        "is an input, and writing|this policy is no .dpomdp", cli(*line.split(), status=2)
    )
    assert file.read_bytes() == before


def test_a_policy_may_be_improved_in_its_file(cli):
    decpomdp.as_policy("tiger", LISTEN, horizon=3).save("plan.json")
    cli("solve", "tiger", "--horizon", 3, "--start", "plan.json", "--output", "plan.json")
    assert decpomdp.evaluate("tiger", "plan.json").exact > 5


def test_nothing_is_saved_under_a_name_that_promises_something_else(tmp_path):
    with refused("this policy is no .svg file"):
        decpomdp.as_policy("tiger", LISTEN, horizon=2).save(tmp_path / "p.svg")
    with refused("this model is no .json file"):
        decpomdp.load("tiger").save(tmp_path / "p.json.gz")
    assert not [*tmp_path.iterdir()]
