import runpy

import pytest
from conftest import ROOT

FAMILIES = runpy.run_path(str(ROOT / "benchmarks" / "families.py"))["FAMILIES"]


@pytest.mark.parametrize("name", FAMILIES)
def test_a_family_repeats_for_a_seed_and_differs_between_seeds(name):
    fingerprints = [FAMILIES[name].model(seed).fingerprint for seed in range(10)]
    assert FAMILIES[name].model(0).fingerprint == fingerprints[0]
    assert len(set(fingerprints)) == 10
