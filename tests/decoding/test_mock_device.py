"""The device's route, on a GPU if there is one, and else on a stand-in that is as strict about devices and copies."""

import contextlib
import gc
import json
import sys
import threading

import pytest
import torch
from mock_device import borrowed, mock_device
from problems import decoder_of, needs_native, struck

import qptorch
from qptorch.base.tensors import checked_device
from qptorch.base.transfers import to_device, to_host
from qptorch.bench.device_work import counting
from qptorch.bench.stage_times import decode_in_turn
from qptorch.decoding import batching, engine
from qptorch.decoding.decoder import pipeline_of
from qptorch.decoding.presets import PRESETS
from qptorch.sensors.adaptive.site_model import SiteModel
from qptorch.studies import tune
from qptorch.studies.stats_file import read_stats

pytestmark = needs_native
SMALL_FIT = {"passes": 2, "steps": 2}


@pytest.fixture
def gpu():
    with contextlib.nullcontext() if torch.cuda.is_available() else mock_device():
        yield checked_device("cuda")


def mixed_shots(cycles):
    """Some quiet, some under quasiparticles, and some under a readout burst."""
    model, field, relaxed, _ = struck("surface3", cycles, 8, peak=3e-5)
    noise = {"readout": 0.3 + 0 * field.density}
    readout = qptorch.Field(0 * field.density, t_us=field.t_us, xy_mm=field.xy_mm, noise=noise)
    others = (qptorch.sample(model, each, shots=4, seed=1).detections for each in (None, readout))
    return model, field, torch.cat([relaxed, *others]).as_subclass(torch.Tensor)


def warm_work(decoder, detections):
    decode_in_turn(decoder, detections)
    with counting() as work:
        decode_in_turn(decoder, detections)
    return work


def test_the_count_sees_every_kind_of_wait(gpu):
    host, index = torch.ones(5), torch.tensor([1, 2])
    values = to_device(host, gpu)
    waiting = [values.cpu, values.nonzero, values.sum().item, lambda: host.to(gpu), lambda: values[index]]
    waiting += [lambda: host.to(gpu, non_blocking=True), lambda: values[values > 0], lambda: to_host(values, values)]
    for expected, actions in ((1, waiting), (0, [lambda: to_device(host, gpu), values.exp, lambda: values[1:]])):
        for action in actions:
            with counting() as work:
                action()
            assert work.waits == expected


@pytest.mark.parametrize("name", PRESETS)
def test_a_device_decodes_as_the_cpu_does(name, gpu):
    model, field, detections = mixed_shots(40 if name == "adaptive-stream" else 8)
    options = {"threads": 1, "sensor": SMALL_FIT if name.startswith("em") else None}
    expected = decoder_of(model, name, field, **options).decode_detailed(detections)
    result = decoder_of(model, name, field, device="cuda", **options).decode_detailed(to_device(detections, gpu))
    assert result.corrections.device == gpu
    assert (result.corrections.cpu() == expected.corrections).all(1).sum() >= 15
    if expected.density is not None:
        assert torch.allclose(result.density.cpu(), expected.density, rtol=0.02)


@pytest.mark.parametrize(
    ("sensor", "waits"),
    [({}, 2), ({"checkpoint": "version-1"}, 2), ({"checkpoint": "version-2", "check": False}, 3)],
    ids=str,
)
def test_a_batch_of_adaptive_waits_three_times_at_most(sensor, waits, gpu):
    model, _, detections = mixed_shots(12)
    decoder = qptorch.Decoder(model, sensor=sensor, device="cuda")
    assert warm_work(decoder, detections).waits == waits
    assert sensor or warm_work(decoder, to_device(detections, gpu)).waits == 3


@pytest.mark.parametrize(("name", "windows"), [("ekf", 7), ("uniform", 7), ("em", 1), ("genie", 1)])
def test_a_window_waits_twice_at_most(name, windows, gpu):
    model, field, detections = mixed_shots(8)
    decoder = decoder_of(model, name, field, device="cuda", sensor=SMALL_FIT if name == "em" else None)
    assert windows <= warm_work(decoder, detections).waits <= 2 * windows


def test_a_push_of_a_stream_waits_twice_at_most(gpu):
    model, _, detections = mixed_shots(50)
    decoder, waits = qptorch.Decoder(model, "adaptive-stream", device="cuda"), []
    for _ in range(2):  # the first copies the model
        stream, waits = decoder.stream(len(detections)), []
        while not stream.finished:
            with counting() as work:
                update = stream.push(detections[:, stream.detectors_of_next(5)])
            waits.append(work.waits)
    assert max(waits) == 2, waits
    assert update.predictions.device == update.density.device == update.commits[0].corrections.device == gpu


def test_reports_work_on_a_device(gpu):
    model, _, detections = mixed_shots(8)
    erased = torch.rand(16, 8, 17, generator=torch.Generator().manual_seed(0)) < 0.02
    expected = qptorch.Decoder(model).decode_detailed(detections, erased=erased).corrections
    result = qptorch.Decoder(model, device="cuda").decode_detailed(detections, erased=to_device(erased, gpu))
    assert (result.corrections == expected).all(1).sum() >= 15


def test_later_rounds_run_only_for_the_shots_that_use_them(gpu, monkeypatch):
    model, _, detections = mixed_shots(12)
    refit, sizes = SiteModel.refit, []
    monkeypatch.setattr(SiteModel, "refit", lambda *x: sizes.append((len(x[4]), x[3].shape[3])) or refit(*x))
    qptorch.Decoder(model, sensor={"checkpoint": "version-2", "check": False}, device="cuda").decode_batch(detections)
    (first, struck_shots), (later, mixed) = sizes
    assert (first, later) == (1, 3) and 4 <= mixed < struck_shots <= 12


def test_each_worker_has_a_stream_of_its_own(gpu):
    both = threading.Barrier(2, timeout=20)

    def work(part):
        both.wait()
        return torch.cuda.current_stream(gpu)

    callers, streams = (
        torch.cuda.current_stream(gpu),
        list(batching.map_batches(work, 64, batching.Plan(32, 2, 1, gpu))),
    )
    assert len({callers, *streams}) == 3
    assert torch.cuda.is_available() or all(callers in each.follows for each in streams)


@pytest.mark.parametrize(
    ("name", "sensor"),
    [("adaptive", {}), ("adaptive", {"checkpoint": "version-2"}), ("em", SMALL_FIT), ("ekf", {}), ("genie", {})],
    ids=str,
)
def test_a_cold_start_on_many_threads_frees_nothing_that_another_stream_uses(name, sensor, gpu, monkeypatch):
    _, field, detections = mixed_shots(4)
    model = qptorch.FaultModel.from_stim_circuit(qptorch.surface_code(3, cycles=4))  # with nothing built yet
    monkeypatch.setattr(batching.Plan, "fit", lambda *_: batching.Plan(32, 8, 1, gpu))
    decoder, interval = decoder_of(model, name, field, device="cuda", sensor=sensor), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        predictions = decoder.decode_batch(detections.repeat(16, 1)).view(16, -1)
    finally:
        sys.setswitchinterval(interval)
    gc.collect()
    assert (predictions == predictions[0]).all()
    assert torch.cuda.is_available() or (borrowed and all(each() is not None for each in borrowed))


def test_more_threads_and_few_shots_add_no_launches(gpu):
    plan = pipeline_of(qptorch.Decoder(mixed_shots(8)[0], "ekf", device="cuda", threads=64)).plan()
    assert [len(list(plan.batches(shots))) for shots in (30, 1000, 1024, 16384)] == [1, 1, 2, 4]


@pytest.mark.parametrize(("name", "most"), [("em", 1000), ("ekf", 1500)])
def test_the_papers_algorithms_take_few_launches_for_a_hundred_cycles(name, most, gpu):
    model, _, detections, _ = struck("surface3", 100, 2)
    assert 300 < warm_work(qptorch.Decoder(model, name, device="cuda"), detections).launches <= most


def test_tuning_decodes_a_trial_at_once_and_builds_the_graphs_once(gpu, cli, tmp_path, monkeypatch):
    scored, built, score, matrices = [], [], tune.score, engine.Matrices
    monkeypatch.setattr(tune, "score", lambda decoder, groups: scored.append(groups) or score(decoder, groups))
    monkeypatch.setattr(engine, "Matrices", lambda *parts: built.append(len(scored)) or matrices(*parts))
    config = 'code = "surface3"\ncycles = 4\ndecoder = "ekf"\ntrials = 3\nstrikes = { count = 5, xy_mm = [0, 0] }'
    (tmp_path / "t.toml").write_text(config)
    with pytest.warns(UserWarning, match="a trial has 80 shots"):
        study = tune.run_tuning(tmp_path / "t.toml", tmp_path / "best.toml", storage="journal", device="cuda")
    assert [len(groups) for groups in scored] == [5] * 3 and scored[0] == scored[2] and set(built) == {1}
    assert len({trial.value for trial in study.trials}) == 3


def test_bench_gives_the_stages_and_the_model(gpu, cli, tmp_path):
    out = cli("bench --device cuda --code surface3 --cycles 12 --shots 32 --repeats 1 --only adaptive,tiered")
    row = json.loads((tmp_path / "qptorch-bench.json").read_text())["results"]["adaptive"]
    assert {"alarm", "sensor", "bp", "search", "copies"} <= row["stages_ms"].keys() and min(
        row["model_ms"].values()
    ) > 0
    assert "model" in out and "sensor" in out


def test_a_sweep_on_a_device_counts_as_on_the_cpu(gpu, cli, tmp_path):
    config = 'codes = "surface3"\ncycles = 8\ndecoders = ["genie", "adaptive"]\nmax_shots = 96\nshots_per_strike = 16\n'
    (tmp_path / "c.toml").write_text(config + "strikes = { count = 3, xy_mm = [0, 0], spread_mm = 1.5 }")
    counts = []
    for device in ("cpu", "cuda"):
        cli(f"sweep c.toml --out {device}.csv --device {device} --threads 1")
        counts.append([row.errors for row in read_stats(tmp_path / f"{device}.csv")])
    assert min(counts[0]) > 5 and counts[1] == pytest.approx(counts[0], abs=2)
