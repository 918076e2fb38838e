import re
import runpy
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import stim
import torch
from problems import ROOT, model_of, needs_native

import qptorch
from qptorch.base import limits
from qptorch.circuits.hardware.hardware_file import read_hardware
from qptorch.decoding.recipe import make_recipe
from qptorch.solvers.settings import SOLVERS
from qptorch.studies.stats_file import read_stats
from qptorch.studies.sweep_config import read_sweep
from qptorch.studies.tune_config import read_tuning

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TRAINING = ROOT / "docs/training.md"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def tables(page):
    for table in re.findall(r"(?:^\|.*\n)+", page.read_text(), re.MULTILINE):
        header, _, *rows = ([cell.strip(" `") for cell in line.split("|")[1:-1]] for line in table.splitlines())
        yield header, rows


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python") and page != TRAINING], ids=lambda page: page.name
)
def test_python_examples_run(page, cli, capfd):
    exec("\n".join(blocks(page, "python")), {})
    assert capfd.readouterr().out


def run_commands(page, cli):
    for file, content in re.findall(r"this as `(\S+)`:\n\n```toml\n(.*?)```", page.read_text(), re.DOTALL):
        Path(file).write_text(content)
    Path("my_decoders.py").write_text("".join(x for x in blocks(page, "python") if x.startswith("# my_decoders.py")))
    commands = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    for program, *arguments in map(shlex.split, commands):
        if program == "qptorch":
            cli("", *arguments)
        elif program == "stim":
            assert stim.main(command_line_args=[word.replace(">", "--out") for word in arguments]) == 0


@needs_native
@pytest.mark.parametrize(
    "name", ["chips.md", "decoders.md", "extending.md", "own-data.md", "strikes.md", "tutorial.md"]
)
def test_qptorch_and_stim_commands_run(name, cli):
    run_commands(ROOT / "docs" / name, cli)
    assert len(list(Path().iterdir())) > 2


@needs_native
def test_the_network_of_the_training_page_beats_static_in_its_sweep(cli):
    torch.manual_seed(0)
    exec("\n".join(blocks(TRAINING, "python")), {})
    run_commands(TRAINING, cli)
    errors = {row.decoder.split()[0]: row.errors for row in read_stats(Path("mine.csv"))}
    assert errors["reweigher"] < 0.9 * errors["static"]


def test_the_api_reference_is_current_and_has_an_example_for_each_name():
    page = runpy.run_path(str(ROOT / "scripts/write_api.py"))["page"]()
    assert (ROOT / "docs/api.md").read_text() == page, "run: python scripts/write_api.py > docs/api.md"
    assert all(">>>" in entry for entry in page.split("\n## ")[1:])


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", re.sub(r"(?s)```.*?```", "", page.read_text())):
            linked = page.parent / target if target else page
            assert linked.exists(), (page.name, target)
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE) if anchor else [""]
            assert anchor in [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings], (
                page.name,
                anchor,
            )


@pytest.mark.parametrize(("code", "family"), [("surface3", "surface"), ("bb72", "bicycle")])
def test_documented_defaults_are_the_real_ones(code, family):
    settings = [table for table in tables(ROOT / "docs/settings.md") if table[0][0] == "Setting"]
    assert len(settings) == 7
    for header, rows in settings:
        for column, name in enumerate(header[1:-1], 1):
            sensor = {"checkpoint": "shared"} if name == "learned" else None
            config = None if name in SOLVERS else qptorch.Decoder(model_of(code, 3), name, sensor=sensor).config
            real = config["sensor"] | ({"checkpoint": ""} if sensor else {}) if config else SOLVERS[name].model_dump()
            tuned = ROOT / f"qptorch/sensors/defaults/{name}-{family}.toml"
            marked = tomllib.loads(tuned.read_text())["sensor"] if tuned.exists() else {}
            expected = {
                key: "tuned" if key in marked else str(value).lower() for key, value in real.items() if key != "base"
            }
            assert {row[0]: row[column] for row in rows} == expected


def test_documented_windows_and_limits_are_the_real_ones():
    for name, _, solver, windows in next(
        rows for header, rows in tables(ROOT / "docs/decoders.md") if header[0] == "Name"
    ):
        config = make_recipe("surface", name).as_config()
        assert ", ".join(str(config[key]) for key in ("window", "stride") if key in config) == windows
        assert name == "learned" or config["solver"] == SOLVERS[solver].model_dump()
    *_, (_, rows) = tables(ROOT / "docs/formats.md")
    real = [value for name, value in vars(limits).items() if name.isupper() and name != "WORKING_BYTES"]
    assert [int(row[1].replace(",", "")) for row in rows] == real


def test_every_config_reads():
    for path in sorted((ROOT / "configs").rglob("*.toml")):
        if path.parent.name == "configs":
            assert len(read_sweep(path)[1]) >= 6
        elif path.parent.name == "chips":
            assert read_hardware(path)["errors"]
        elif "tune" in (path.parent.name, path.stem):
            assert read_tuning(path)[0].strikes[0].count == 10
        else:
            assert qptorch.Decoder.from_config(model_of("surface3", 3), path, decoder="ekf").config["sensor"]["kappa"]


def test_the_slurm_launcher_asks_for_one_gpu_for_each_worker():
    pytest.importorskip("dask_jobqueue")
    (command,) = [line for line in "".join(blocks(ROOT / "docs/sweeps.md", "sh")).splitlines() if "slurm" in line]
    script = subprocess.check_output([sys.executable, *shlex.split(command)[1:]], cwd=ROOT, text=True)
    assert "#SBATCH --gpus=1" in script and "--nthreads 1" in script and "--cpus-per-task=16" in script
