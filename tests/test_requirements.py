import re

from helpers import ROOT


def test_the_oldest_versions_that_are_tested_are_the_stated_ones():
    runtime = (ROOT / "pyproject.toml").read_text().partition("[project]")[2]
    tested = dict(re.findall(r"^(\w+)==([\d.]+)", (ROOT / "requirements-oldest.txt").read_text(), re.MULTILINE))
    floors = re.findall(r'"(\w+)>=([\d.]+)"', runtime)
    assert floors
    for name, floor in floors:
        assert tested[name] in (floor, f"{floor}.0"), name
