"""Print the core dependencies of setup.cfg for pip, each pinned to the lowest version allowed."""

from configparser import ConfigParser
from pathlib import Path

setup = ConfigParser()
setup.read(Path(__file__).parents[1] / "setup.cfg")
print(setup["options"]["install_requires"].strip().replace(">=", "=="))
