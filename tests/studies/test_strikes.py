import numpy as np
import pytest
import torch
from problems import burst, model_of, needs_native

import qptorch
from qptorch.base.bits import ShotBits
from qptorch.base.tensors import CPU
from qptorch.circuits.shots.drawing import event_means
from qptorch.circuits.shots.sampling import sampler_of
from qptorch.solvers.cache import CachedSolver
from qptorch.studies import chunks
from qptorch.studies.scoring import StruckShots, score
from qptorch.studies.strikes import KeptStrikes, Strike
from qptorch.studies.sweep_config import read_sweep


@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_strikes_rates_are_those_of_its_priors(noise):
    model = qptorch.FaultModel.from_stim_circuit(qptorch.surface_code(3, cycles=5, noise=noise))
    field = burst(model, peak=1e-5)
    mixed = qptorch.Field(field.density, t_us=field.t_us, xy_mm=field.xy_mm, noise={"gate": 1e4 * field.density})
    for each in (None, field, mixed):
        assert Strike(model, each).rates.means == pytest.approx(event_means(model.priors(each, parity=True).numpy()))


@needs_native
@pytest.mark.parametrize("options", [{}, {"solver": "tiered"}, {"solver": "tiered", "window": 4}], ids=str)
def test_the_genie_takes_many_strikes_in_a_batch_and_decodes_each_as_alone(options, monkeypatch):
    model, rng, groups, alone = model_of("surface3", 8), np.random.default_rng(0), [], []
    for peak, shots in ((4e-5, 40), (1e-6, 7), (2e-5, 49)):
        strike = Strike(model, burst(model, peak=peak))
        groups.append(StruckShots(strike, sampler_of(model).draw(strike.rates, shots, rng, CPU)))
        bits = ShotBits(groups[-1].bits, model.num_detectors + 1).dense()
        genie = qptorch.Decoder(model, "genie", field=strike.field, threads=1, **options)
        alone.append((genie.decode_batch(bits[:, :-1]) != bits[:, -1:]).any(1))
    solve, sizes = CachedSolver.solve, set()
    monkeypatch.setattr(CachedSolver, "solve", lambda *x: sizes.add(len(x[2])) or solve(*x))
    assert torch.equal(score(genie, groups)["failed"], torch.cat(alone)) and torch.cat(alone).sum() > 5
    assert sizes == {96}


def test_strikes_that_come_round_again_are_not_made_again():
    strike, made = Strike(model_of("surface3", 2), None), []
    kept = KeptStrikes(100 * strike.most_bytes)
    for ensemble, size in (("a", 90), ("a", 90), ("b", 120), ("b", 120)):
        made.append([])
        for index in range(size):
            kept.get(ensemble, index, lambda: made[-1].append(1) or strike)
    assert list(map(len, made)) == [90, 0, 120, 20]


@pytest.mark.parametrize("shots_per_strike", [8, 4096])  # a draw for each event, and for each mechanism
def test_a_sweeps_shots_have_stims_distribution_and_no_two_chunks_are_alike(tmp_path, shots_per_strike):
    config = 'codes = "surface3"\ncycles = 6\ndecoders = "static"\nmax_shots = 1\nchunk_shots = 4096\n'
    strikes = f"shots_per_strike = {shots_per_strike}\nstrikes = {{ count = 512, kind = 'none' }}\nnoise = 0.003"
    (tmp_path / "c.toml").write_text(config + strikes)
    (task,) = read_sweep(tmp_path / "c.toml")[1]
    model, halves = task.code.model(), (range(4096), range(4096 * 512, 4096 * 513))  # the same strikes, in turn
    first, second = (
        torch.cat([each.bits for each in chunks.draw_chunks(task, torch.device("cpu"), (half,))]) for half in halves
    )
    ours = ShotBits(torch.cat([first, second]), model.num_detectors + 1).dense()[:, :-1].sum(1).float()
    stims = qptorch.sample(model, task.ensemble.field(0, model), shots=100_000, seed=0).detections.sum(1).float()
    assert abs(ours.mean() - stims.mean()) < 4 * stims.std() / 8192**0.5 and not torch.equal(first, second)
