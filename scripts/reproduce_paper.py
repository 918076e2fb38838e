"""Redoes the paper's study on surrogate strikes. Run it again with the same --out to resume."""

from pathlib import Path
from typing import Any, NamedTuple

import cyclopts
import numpy as np
import sinter
import torch
from torch import Tensor

import qptorch
from qptorch.base.statistics import rate_text
from qptorch.circuits.codes.named import named_code
from qptorch.circuits.windowing.windows import Windows
from qptorch.cli.console import print_table, progress_bar
from qptorch.files.configs import write_config
from qptorch.plots import fields, sweeps
from qptorch.plots.statistics import save_picture
from qptorch.sensors.interface import SensorTask
from qptorch.sensors.paper.em import EmSensor, EmSettings
from qptorch.studies.ensembles import Ensemble, StrikeSettings
from qptorch.studies.stats_file import MICRO
from qptorch.studies.sweep import run_sweep

CYCLE_US = {"surface7": 0.921, "bb72": 1.023}
SENSING = ["ekf", "em-window", "em", "adaptive"]
DECODERS = ["uniform", "ekf", {"decoder": "ekf", "window": 3, "label": "ekf-3"}, "em-window", "em", "genie"]
OUR_DECODERS = ["static", "adaptive-stream", "adaptive"]
ENSEMBLE = {"name": "surrogate muons", "each": True}
BATCH_SHOTS = 32


class Size(NamedTuple):
    strikes: int
    shots: int  # on the worst strike; the other stages take a share of it
    cycles: int


QUICK, FULL = Size(8, 64, 24), Size(64, 8192, 100)


class Study:
    def __init__(self, code: str, size: Size, out: Path, scheduler: str | None, hardware: dict[str, Any]) -> None:
        self.code, self.size, self.out, self.scheduler, self.hardware = code, size, out / code, scheduler, hardware
        self.out.mkdir(parents=True, exist_ok=True)

    def sweep(self, name: str, cycles: list[int], strikes: dict, decoders: list, shots: int) -> list[sinter.TaskStats]:
        config = {"codes": [self.code], "cycles": cycles, "strikes": [strikes], "decoders": decoders}
        limits = {"max_shots": max(shots, BATCH_SHOTS), "chunk_shots": 128}
        write_config(path := self.out / f"{name}.toml", config | limits)
        with progress_bar(f"{self.code}, {name}") as progress:
            stats = path.with_suffix(".csv")
            return run_sweep(path, stats, scheduler=self.scheduler, progress=progress, **self.hardware)

    def choose_worst(self) -> int:
        size, decoders = self.size, [{"decoder": "uniform", "window": "all"}, "genie"]
        cycles = round(size.cycles / 2 / CYCLE_US[self.code])
        rows = self.sweep("ensemble", [cycles], {**ENSEMBLE, "count": size.strikes}, decoders, size.shots // 8)
        save_picture(rows, "ratios", self.out / "ratios.png")
        ratios = sweeps.strike_ratios(rows)
        for name in ("genie", "uniform"):
            errors, shots = np.sum([(row.errors, row.shots) for row in rows if row.decoder == name], axis=0)
            print(f"{self.code}, {size.strikes} strikes, {name}: {rate_text(errors, shots)} in {shots} shots")
        values, worst = np.array(list(ratios.values()))[:, 0], sweeps.worst_strike(ratios)
        print(f"ratios: median {np.median(values):.2f}, mean {values.mean():.2f}, largest {values.max():.2f}")
        print(f"the worst strike is {worst}, with ratio {ratios[worst][0]:.2f}", flush=True)
        return worst

    def failure_rates(self, worst: int) -> None:
        size, strike = self.size, {"seed": worst, "name": f"surrogate {worst}"}
        rows = self.sweep("worst", [size.cycles], strike, DECODERS + OUR_DECODERS, size.shots)
        save_picture(rows, "rates", self.out / "rates.png")
        errors = {row.decoder: row.errors for row in rows}
        gap = errors["uniform"] - errors["genie"]
        shares = [f"{(errors['uniform'] - row.errors) / gap:.0%}" if gap > 0 else None for row in rows]
        table = [[r.decoder, r.shots, rate_text(r.errors, r.shots), x] for r, x in zip(rows, shares, strict=True)]
        print_table(["decoder", "shots", "rate [95% interval]", "share of the gap"], table)
        lengths, names = [size.cycles // part for part in (12, 6, 3)], ["uniform", *SENSING, "genie"]
        shorter = self.sweep("time", lengths, strike, names, size.shots // 2)
        save_picture(shorter + [row for row in rows if row.decoder in names], "time", self.out / "time.png")

    def density_errors(self) -> None:
        strikes = {**ENSEMBLE, "count": max(self.size.strikes // 8, 2)}
        rows = self.sweep("mse", [self.size.cycles], strikes, SENSING, self.size.shots // 64)
        save_picture(rows, "mse", self.out / "mse.png")
        keys, table = ["mse_micro", "floored_mse_micro"], []
        for name in SENSING:
            means = [
                [row.custom_counts[key] / MICRO / row.shots for key in keys] for row in rows if row.decoder == name
            ]
            table.append([name, *np.median(means, axis=0).tolist()])
        print_table(["decoder", "median MSE", "floored"], table)

    def pictures(self, worst: int) -> None:
        if (self.out / "convergence.png").exists() and (self.out / f"fields-{worst}.png").exists():
            return
        model = qptorch.FaultModel.from_stim_circuit(named_code(self.code, self.size.cycles))
        field = Ensemble(StrikeSettings(seed=worst)).field(0, model, whole_chip=True)
        assert field is not None
        truth, detections = (
            field.at(model.t_us, model.xy_mm),
            qptorch.sample(model, field, shots=BATCH_SHOTS, seed=0)[0],
        )
        fields.plot_layout(field, model.xy_mm, self.out / "layout.png")
        decoders = {name: qptorch.Decoder(model, name, **self.hardware) for name in SENSING}
        curve, true_logs, rows = [], torch.from_numpy(truth).log()[..., None], {"truth": truth}

        def record(log_density: Tensor) -> None:
            curve.append((log_density.cpu() - true_logs).square().mean((0, 1)).numpy())

        settings, cycles = EmSettings(**decoders["em"].config["sensor"]), model.num_cycles
        watched = EmSensor(SensorTask(Windows(model), settings, cycles, cycles, cycles), after_step=record)
        decoders["em"] = qptorch.Decoder(model, "em", sensor=watched, **self.hardware)
        for name, decoder in decoders.items():
            density = decoder.decode_detailed(detections, corrections=False).density
            assert density is not None
            rows[name] = density[0].numpy()
        fields.plot_densities(rows, model.t_us, model.xy_mm, self.out / f"fields-{worst}.png")
        fields.plot_convergence(np.array(curve), settings.steps, self.out / "convergence.png")


def main(
    *,
    out: Path | None = None,
    full: bool = False,
    shots: int | None = None,
    codes: tuple[str, ...] = tuple(CYCLE_US),
    scheduler: str | None = None,
    device: str = "cpu",
    threads: int | None = None,
) -> None:
    """The quick study takes minutes. --full has the paper's 64 strikes and 100 cycles, with 8,192 shots or --shots."""
    size = FULL if full else QUICK
    out = out or Path("paper-full" if full else "paper-quick")
    for code in codes:
        study = Study(
            code, size._replace(shots=shots or size.shots), out, scheduler, {"device": device, "threads": threads}
        )
        worst = study.choose_worst()
        study.failure_rates(worst)
        study.density_errors()
        study.pictures(worst)
        print(f"statistics and pictures are in {study.out}", flush=True)


if __name__ == "__main__":
    cyclopts.run(main)
