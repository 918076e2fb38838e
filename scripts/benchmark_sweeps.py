"""What a sweep spends outside decoding, and how resuming grows with the statistics file. Times are CPU times."""

import collections
import itertools
import tempfile
import time
from pathlib import Path
from unittest import mock

import sinter
from benchmark_solvers import timed

import qptorch
from qptorch.bench.entrants import Problem
from qptorch.studies import chunks
from qptorch.studies.ensembles import Ensemble, StrikeSettings, showcase_strike
from qptorch.studies.scoring import score
from qptorch.studies.strikes import Strike
from qptorch.studies.sweep import run_sweep

CONFIG = 'codes = ["surface7"]\ndecoders = ["static"]\nmax_shots = {}\n[[strikes]]\ncount = 1000\n'
QUIET_CONFIG = (
    'codes = "surface11"\ncycles = 11\ndecoders = "static"\nnoise = {}\nmax_shots = {}\nstrikes.kind = "none"'
)


def main() -> None:
    model = qptorch.FaultModel.from_stim_circuit(qptorch.surface_code(7, cycles=100))
    field = showcase_strike(model)
    detections, observables = (part.numpy() for part in qptorch.sample(model, field, shots=512, seed=0))
    unit_ms = timed(
        "correlated PyMatching", Problem(model, field, "cpu", 1).pymatching(True), (detections, observables)
    )[1]
    started = time.thread_time()
    for index in range(50):
        Strike(model, Ensemble(StrikeSettings(count=50)).field(index, model))
    each_ms = 1e3 * (time.thread_time() - started) / 50
    print(f"a new strike with its field and priors: {each_ms:.3g} ms, or {each_ms / unit_ms:.3g} shots of the peer")
    decoding = [0.0]

    def watched(*arguments: object) -> object:
        decoding[0] -= time.thread_time()
        scores = score(*arguments)  # type: ignore[arg-type]
        decoding[0] += time.thread_time()
        return scores

    with tempfile.TemporaryDirectory() as directory, mock.patch.object(chunks, "score", watched):
        config, stats = Path(directory, "c.toml"), Path(directory, "s.csv")
        for shots, strikes in ((256, "other"), (4096, "new"), (4096, "known")):  # the first builds the model
            config.write_text(CONFIG.format(shots), "utf-8")
            decoding[0], started = 0.0, time.process_time()
            (row,) = run_sweep(config, stats.with_name(f"{strikes}.csv"), threads=1)
            if shots > 256:
                print(f"{strikes} strikes: {1 - decoding[0] / (time.process_time() - started):.1%} is not decoding")
        for noise, shots in itertools.product((1e-4, 1e-3), (256, 400_000)):
            config.write_text(QUIET_CONFIG.format(noise, shots), "utf-8")
            decoding[0], started = 0.0, time.process_time()
            run_sweep(config, stats.with_name("quiet.csv"), threads=1)
            spent = time.process_time() - started
            if shots > 256:
                print(f"noise {noise}: {1e6 * spent / shots:.3g} us a shot, {1 - decoding[0] / spent:.0%} not decoding")
        config.write_text(CONFIG.format(4096), "utf-8")
        line = row.with_edits(shots=256, errors=1, custom_counts=collections.Counter(chunks=1)).to_csv_line()
        for count in (10_000, 100_000):
            stats.write_text("\n".join([sinter.CSV_HEADER, *[line] * count, ""]), "utf-8")
            started = time.process_time()
            run_sweep(config, stats, threads=1)
            print(f"resuming from {count:,} chunks: {time.process_time() - started:.3g} s")


if __name__ == "__main__":
    main()
