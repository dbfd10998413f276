"""Prints pip's constraints for the lowest version of each library that pyproject.toml allows."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
names = "mpich", "plot", "images", "xarray"
extras = [item for name in names for item in project["optional-dependencies"][name]]
print("\n".join(item.replace(">=", "==") for item in [*project["dependencies"], *extras]))
print("pyparsing<3.3")  # From there on it warns of how the lowest Matplotlib calls it.
