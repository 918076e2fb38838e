"""qptorch demo"""

import time
from pathlib import Path

import torch

from qptorch.base.errors import require_count
from qptorch.base.statistics import rate_text
from qptorch.circuits.fault_model import FaultModel
from qptorch.circuits.sampling import sample
from qptorch.circuits.surface import surface_code
from qptorch.cli.console import print_table, progress_bar
from qptorch.decoding.decoder import Decoder
from qptorch.plots.fields import plot_densities
from qptorch.studies.ensembles import showcase_strike

DECODERS = ("uniform", "ekf", "em-window", "em", "genie", "static", "adaptive")
_SHOTS, _PORTABLE_SHOTS = 320, 8


def demo(
    *,
    out: Path = Path("qptorch-demo"),
    shots: int | None = None,
    cycles: int = 40,
    device: str = "cpu",
    threads: int | None = None,
) -> None:
    """Strike a distance-7 code, sense the strike and decode through it.

    Args:
        out: A directory for the pictures.
        shots: 320, or 8 without the native kernels.
    """
    model = FaultModel.from_stim_circuit(surface_code(7, cycles=cycles))
    field = showcase_strike(model)
    backend = Decoder(model, "static", device=device, threads=threads).backend
    shots = require_count("shots", (_PORTABLE_SHOTS if "ldpc" in backend else _SHOTS) if shots is None else shots)
    out.mkdir(parents=True, exist_ok=True)
    print(f"A surrogate muon strikes a distance-7 surface code: {cycles} cycles, {shots} shots, on {backend}.")
    detections, observables = sample(model, field, shots=shots, seed=0)
    truth, estimates, rows = field.at(model.t_us, model.xy_mm), {}, []
    with progress_bar("shots decoded") as progress:
        for index, name in enumerate(DECODERS):
            decoder = Decoder(model, name, field=field if name == "genie" else None, device=device, threads=threads)
            started, predictions = time.perf_counter(), []
            for chunk in decoder.decode_chunks(detections, density=True):
                if chunk.density is not None and name not in estimates:
                    estimates[name] = chunk.density[0].numpy()
                predictions.append(chunk.predictions)
                progress(index * shots + sum(map(len, predictions)), len(DECODERS) * shots)
            failures = int((torch.cat(predictions) != observables).any(1).sum())
            rows.append([name, failures, rate_text(failures, shots), 1e3 * (time.perf_counter() - started) / shots])
    print_table(["decoder", "failures", "rate [95% interval]", "ms a shot"], rows)
    plot_densities({"truth": truth, **estimates}, model.t_us, model.xy_mm, out / "all-decoders.png")
    plot_densities({"truth": truth, "adaptive": estimates["adaptive"]}, model.t_us, model.xy_mm, out / "adaptive.png")
    print(f"The true density, beside estimates from a single shot, is drawn in {out}")
