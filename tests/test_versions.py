import re
import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.version import Version

ROOT = Path(__file__).parent.parent


def test_the_citation_and_the_pinned_interface_are_of_this_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert f"\nversion: {project['version']}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert (ROOT / "tests" / "data" / "interface" / f"{project['version']}.json").exists()


def test_the_oldest_tested_versions_are_the_floors():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = [lines for name, lines in project["optional-dependencies"].items() if name != "dev"]
    requirements = [
        Requirement(line) for lines in (project["dependencies"], *extras) for line in lines
    ]
    floors = {
        requirement.name: Version(bound.version)
        for requirement in requirements
        for bound in requirement.specifier
        if bound.operator == ">="
    }
    text = (ROOT / ".ci" / "oldest.txt").read_text(encoding="utf-8")
    pins = {name: Version(pin) for name, pin in re.findall(r"^([\w-]+)==(\S+)$", text, re.M)}
    assert pins.keys() == floors.keys()
    for name, floor in floors.items():
        assert floor <= pins[name]
        assert (pins[name].major, pins[name].minor) == (floor.major, floor.minor)
