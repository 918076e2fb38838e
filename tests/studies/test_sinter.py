import subprocess
import sys

import numpy as np
import pytest
import sinter
import stim
from problems import noisy_circuit
from sinter._collection._collection_worker_state import _fill_in_task

import qptorch
from qptorch.circuits.shots.sampling import compile_sampler
from qptorch.studies import sinter_plugin


def test_sinter_collect_in_two_processes(tmp_path):
    noisy_circuit(rounds=3).to_file(tmp_path / "c.stim")
    flags = "collect --circuits c.stim --decoders qptorch-static pymatching --processes 2 --max_shots 2000 --quiet "
    flags += "--max_errors 2000 --custom_decoders_module_function qptorch:sinter_decoders --save_resume_filepath s.csv"
    subprocess.run([f"{sys.prefix}/bin/sinter", *flags.split()], cwd=tmp_path, check=True)
    rows = {row.decoder: row for row in sinter.read_stats_from_csv_files(tmp_path / "s.csv")}
    assert rows["qptorch-static"].shots == 2000 and 0 < rows["qptorch-static"].errors < 1.6 * rows["pymatching"].errors


def test_padding_bits_and_many_observables():
    dem = stim.DetectorErrorModel("error(0.1) D0 L70\nerror(0.1) D1")
    compiled = qptorch.sinter_decoders()["qptorch-bposd"].compile_decoder_for_dem(dem=dem)
    packed = compiled.decode_shots_bit_packed(bit_packed_detection_event_data=np.uint8([[0b11111101]]))
    assert packed.tolist() == [[0] * 8 + [64]]


def test_the_sampler_strikes_when_the_task_says_so(tmp_path):
    (field := qptorch.muon_strike(0, xy_mm=(0, 0), spread_mm=1.5, energy_kev=400)).save(tmp_path / "f.npz")
    sampler, errors = qptorch.sinter_samplers()["qptorch-strike-adaptive"], []
    for metadata in (None, {"field": str(tmp_path / "f.npz"), "field_digest": field.digest()}):
        task = sinter.Task(circuit=qptorch.surface_code(3, cycles=8), json_metadata=metadata)
        errors.append(sampler.compiled_sampler_for_task(task).sample(200).errors)
    assert errors[0] < 25 and errors[1] > 50
    qptorch.muon_strike(1).save(tmp_path / "f.npz")
    with pytest.raises(qptorch.InputError, match="has changed"):
        sampler.compiled_sampler_for_task(task)
    with pytest.warns(UserWarning, match="add field_digest="):
        sampler.compiled_sampler_for_task(sinter.Task(circuit=task.circuit, json_metadata={"field": metadata["field"]}))


def test_the_genie_needs_no_strike():
    task = sinter.Task(circuit=qptorch.surface_code(3, cycles=4))
    assert qptorch.sinter_samplers()["qptorch-strike-genie"].compiled_sampler_for_task(task).sample(100).errors < 10


@pytest.mark.parametrize("name", ["static", "adaptive", "genie"])
def test_a_tasks_own_model_is_the_decoders_and_the_shots_are_the_circuits(name, monkeypatch):
    monkeypatch.setattr(sinter_plugin, "compile_sampler", lambda model, field, _: compile_sampler(model, field, 1))
    circuit, sampler = noisy_circuit(rounds=3), qptorch.sinter_samplers()[f"qptorch-strike-{name}"]
    right = circuit.detector_error_model()
    observables = qptorch.sample(circuit, shots=500, seed=1).observables
    # Shots that came from the second model would fail as seldom as the circuit's do with the first.
    blind = stim.DetectorErrorModel(str(right).replace(" L0", "") + "\nlogical_observable L0")
    errors = [
        sampler.compiled_sampler_for_task(sinter.Task(circuit=circuit, detector_error_model=dem)).sample(500).errors
        for dem in (right, blind)
    ]
    assert errors[0] < 0.5 * observables.sum() and errors[1] > 0.7 * observables.sum()


@pytest.mark.parametrize(
    "circuit", [qptorch.surface_code(3, cycles=3), noisy_circuit(rounds=3)], ids=["clean", "noisy"]
)
def test_the_model_that_sinter_fills_in_changes_no_prior(circuit):
    task = _fill_in_task(sinter.Task(circuit=circuit))
    model = qptorch.sinter_samplers()["qptorch-strike-static"].compiled_sampler_for_task(task).decoder.model
    assert task.detector_error_model is not None and model.priors().max() > 0
    assert model.priors().tolist() == qptorch.FaultModel.from_stim_circuit(circuit).priors().tolist()
