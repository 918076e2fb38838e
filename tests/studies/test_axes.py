"""Axes of files and strikes, counts of alarms and observables, and studies of a design."""

import json
import tomllib
from pathlib import Path

import optuna
import pytest
import stim
from lattice_surgery import surgery
from problems import needs_native

import qptorch
from qptorch.bench.memories import stim_memory
from qptorch.studies.counts import of_observable, without_alarmed, without_unsure
from qptorch.studies.floor import failure_rate
from qptorch.studies.stats_file import read_stats
from qptorch.studies.sweep import run_sweep
from qptorch.studies.sweep_config import read_sweep
from qptorch.studies.tune import run_tuning

pytestmark = needs_native
HEAD = 'decoders = "static"\nmax_shots = 64\n'


def tasks_of(config):
    Path("c.toml").write_text(config)
    return read_sweep(Path("c.toml"))[1]


def test_noise_on_a_noiseless_file_is_stims_own(cli):
    noisy = stim_memory("surface_code:rotated_memory_x", 3, 0.004, 5)
    noisy.without_noise().to_file("plain.stim")
    (task,) = tasks_of(HEAD + 'codes = "plain.stim"\nnoise = 0.004')
    ours, theirs = task.code.model().priors(), qptorch.FaultModel.from_stim_circuit(noisy).priors()
    assert (ours - theirs).abs().sum() < 0.06 * theirs.sum()  # Stim depolarises the data once more, at the start
    with pytest.warns(UserWarning, match="cycles does not apply"):
        tasks_of(HEAD + 'codes = "plain.stim"\ncycles = 7')


def test_positions_bases_hardware_and_strikes_are_axes(cli):
    for name, step in (("near.csv", 1), ("far.csv", 3)):
        Path(name).write_text("qubit,x,y\n" + "".join(f"{q},{q % 5 * step},{q // 5 * step}\n" for q in range(17)))
    Path("h.toml").write_text("[errors]\nt1_us = 20")
    config = HEAD + 'codes = "surface3"\ncycles = 3\nbasis = ["x", "Z"]\npositions = ["near.csv", "far.csv"]\n'
    config += 'hardware = "h.toml"\nstrikes = { energy_kev = [100, 300], xy_mm = [[0, 0], [1, 2]] }'
    before = tasks_of(config)
    assert len({task.strong_id for task in before}) == 16
    assert {task.code.model().xy_mm.max() for task in before} == {4, 12}
    Path("h.toml").write_text("[errors]\nt1_us = 30")
    assert not {task.strong_id for task in before} & {task.strong_id for task in tasks_of(config)}


@pytest.mark.parametrize("change", ["gap", "shift"])
def test_rows_whose_muons_were_corrected_start_afresh(change, cli):
    circuit = qptorch.surface_code(3, cycles=2)
    (stim.Circuit("SHIFT_COORDS(9, 0)" * (change == "shift")) + circuit).to_file("c.stim")
    config = f'codes = "c.stim"\ndecoders = "uniform"\nmax_shots = 32\ngap_uev = {400 if change == "gap" else 191}\n'
    (muons, quiet) = tasks_of(config + 'strikes = [{ kind = "muon" }, { kind = "none" }]')
    assert (muons.metadata["format_version"], quiet.metadata["format_version"]) == (4, 2)
    old = muons._replace(metadata=muons.metadata | {"format_version": 2})
    line = f'9,1,0,1,uniform,{old.strong_id},"{json.dumps(old.metadata).replace(chr(34), chr(34) * 2)}"'
    Path("s.csv").write_text(f"shots,errors,discards,seconds,decoder,strong_id,json_metadata\n{line}\n")
    with pytest.warns(UserWarning, match="not resumed or pooled"):
        run_sweep(Path("c.toml"), Path("s.csv"))
    assert [row.shots for row in read_stats(Path("s.csv"))] == [9, 32, 32]


def test_counts_of_alarms_and_observables_add_up(cli):
    surgery(3, 1.25).to_file("c.stim")
    config = 'codes = "c.stim"\nnoise = 0.002\ndecoders = "adaptive"\nobservable_confidence = true\nmax_shots = 512\n'
    tasks_of(config + "shots_per_strike = 8\nstrikes = [{ count = 64 }, { importance = true }]")
    for row in run_sweep(Path("c.toml"), Path("s.csv")):
        counts, parts = row.custom_counts, [of_observable(row, index) for index in range(3)]
        assert counts["alarmed"] + counts["unalarmed"] == 512 and min(counts["alarmed"], counts["unalarmed"]) > 10
        assert counts["alarmed_errors"] + counts["unalarmed_errors"] == row.errors
        rates, whole = [failure_rate(part).value for part in parts], failure_rate(row).value
        assert 0 < max(rates) < whole < sum(rates)
        assert all(sum(x.custom_counts[f"wrong_{level}"] for level in range(16)) == x.errors for x in parts)
        kept = [failure_rate(part).value for part in (without_unsure(row, 3), without_unsure(row, 1))]
        assert kept[0] < kept[1] < whole and failure_rate(without_alarmed(row)).value < whole


def tuned(config):
    Path("t.toml").write_text(config)
    return run_tuning(Path("t.toml"), Path("best.toml"), storage="journal", threads=1)


def test_a_study_finds_the_design_with_the_lowest_floor_as_a_sweep_measures_it(cli):
    config = 'codes = ["surface3"]\ncycles = [8]\nnoise = 0.0005\ndecoders = ["static"]\nmax_shots = 2048\n'
    config += "shots_per_strike = 8\ngap_engineering = [1, 50]\nstrikes = [{ importance = true }]\n"
    study = tuned(config + "trials = 5\n[space]\nsolver.doubt = { low = 1, high = 5 }")
    assert study.best_params["gap_engineering"] == 50 and "gap_engineering = 50" in Path("best.toml").read_text()
    assert tomllib.loads(Path("best.toml").read_text())["solver"] == {
        "base": "tiered",
        "doubt": study.best_params["solver.doubt"],
    }
    tasks_of(config)
    rate = failure_rate(run_sweep(Path("c.toml"), Path("s.csv"))[0])
    floors = [trial.value for trial in study.trials if trial.params["gap_engineering"] == 1]
    assert floors and all(rate.low / 1.5 < floor / (16 / 60) < 1.5 * rate.high for floor in floors)


def test_a_studys_space_takes_the_pitch_and_whole_solver_settings(cli):
    config = 'code = "surface3"\ncycles = 4\ndecoder = "adaptive"\nobjective = "failure_rate"\ntrials = 3\n'
    space = '[space]\npitch_mm = { low = 1, high = 6 }\n"solver.trials" = { low = 2, high = 9 }'
    study = tuned(config + space)
    assert isinstance(study.trials[0].distributions["solver.trials"], optuna.distributions.IntDistribution)
    assert len({trial.value for trial in study.trials}) > 1
    with pytest.raises(qptorch.InputError, match="another design"):
        tuned(config + "noise = 0.001\n" + space)
    with pytest.raises(qptorch.InputError, match="importance = true"):
        tuned(config.replace("failure_rate", "floor") + space)


def test_an_objective_that_the_decoder_cannot_give_is_refused(cli):
    with pytest.raises(qptorch.InputError, match="estimates no density"):
        tuned('code = "surface3"\ncycles = 2\ndecoder = "static"\nspace."solver.doubt" = { low = 1, high = 2 }')
