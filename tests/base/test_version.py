import tomllib

from problems import ROOT

import qptorch


def test_the_package_and_its_metadata_give_one_version():
    assert tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"] == qptorch.__version__
