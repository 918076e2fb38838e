"""qptorch demo"""

import time
from pathlib import Path
from typing import Any

from qptorch.base.errors import require_count
from qptorch.cli.console import print_table, progress_bar
from qptorch.cli.flags import (
    Device,
    Threads,
)
from qptorch.files.atomic import output_directory

DECODERS = ("uniform", "ekf", "em-window", "em", "genie", "static", "adaptive")
_SHOTS, _PORTABLE_SHOTS = 320, 8


def demo(
    *,
    out: Path = Path("qptorch-demo"),
    shots: int | None = None,
    cycles: int = 40,
    device: Device = "cpu",
    threads: Threads = None,
) -> None:
    """Strike a distance-7 code, sense the strike and decode through it.

    Args:
        out: A directory for the pictures.
        shots: 320, or 8 without the native kernels.
        cycles: The length of the run.
    """
    import torch

    from qptorch.base.statistics import rate_text
    from qptorch.circuits.codes.surface import surface_code
    from qptorch.circuits.model.fault_model import FaultModel
    from qptorch.circuits.shots.sampling import sample
    from qptorch.decoding.decoder import Decoder
    from qptorch.physics.wild import wild_burst
    from qptorch.plots.fields import plot_densities
    from qptorch.studies.ensembles import showcase_strike

    model = FaultModel.from_stim_circuit(surface_code(7, cycles=cycles))
    field = showcase_strike(model)
    backend = Decoder(model, "static", device=device, threads=threads).backend
    shots = require_count("shots", (_PORTABLE_SHOTS if "ldpc" in backend else _SHOTS) if shots is None else shots)
    shape: dict = {"extent": "region", "course": "lasting", "xy_mm": (1.0, 1.0), "spread_mm": 8.0, "strength": 0.35}
    misreading = wild_burst("readout", 0, model.t_us, model.xy_mm, onset_us=model.t_us[-1] / 4, **shape)

    def compare(truth: Any, names: tuple[str, ...], kind: str) -> dict[str, Any]:
        """Prints a table, and returns the truth beside each estimate of that kind from the first shot."""
        detections, observables = sample(model, truth, shots=shots, seed=0)
        pictures, rows = {"truth": truth.at(model.t_us, model.xy_mm, kind)}, []
        with progress_bar("shots decoded", len(names) * shots) as progress:
            for index, name in enumerate(names):
                options: dict = {"field": truth, "solver": "tiered" if truth.noise else None} if name == "genie" else {}
                decoder = Decoder(model, name, device=device, threads=threads, **options)
                started, predictions = time.perf_counter(), []
                for chunk in decoder.decode_chunks(detections, density=True):
                    if (estimate := chunk.noise.get(kind, chunk.density)) is not None:
                        pictures.setdefault(name, estimate[0].numpy())
                    predictions.append(chunk.predictions)
                    progress(index * shots + sum(map(len, predictions)), len(names) * shots)
                failures = int((torch.cat(predictions) != observables).any(1).sum())
                rows.append([name, failures, rate_text(failures, shots), 1e3 * (time.perf_counter() - started) / shots])
        print_table(["decoder", "failures", "rate [95% interval]", "ms a shot"], rows)
        return pictures

    with output_directory(out):
        print(f"A surrogate muon strikes a distance-7 surface code: {cycles} cycles, {shots} shots, on {backend}.")
        densities, sites = compare(field, DECODERS, "relaxation"), (model.t_us, model.xy_mm)
        print("\nA synthetic burst that is not the paper's: readout fails in a region. `adaptive` is told nothing.")
        readouts = compare(misreading, ("static", "adaptive", "genie"), "readout")
        plot_densities(densities, *sites, out / "all-decoders.png")
        plot_densities({name: densities[name] for name in ("truth", "adaptive")}, *sites, out / "adaptive.png")
        plot_densities(readouts, *sites, out / "readout.png", readouts, "Readout error")
    print(f"The truth, beside estimates from a single shot, is drawn in {out}")
