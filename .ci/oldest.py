"""Print pip constraints that hold each of the users' dependencies at its declared lower bound."""

import re
import tomllib
from pathlib import Path

TOOLS = {"test", "docs", "dev", "browser", "coco"}

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [group for name, group in project["optional-dependencies"].items() if name not in TOOLS]
for group in [project["dependencies"], *extras]:
    for requirement in group:
        if found := re.match(r"([\w.-]+)(?:\[.*\])?>=([\d.]+)", requirement):
            print(f"{found[1]}=={found[2]}")
