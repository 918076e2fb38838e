"""How soon a stream's alarm follows a surrogate muon, how near its place is, and how often it is false."""

import cyclopts
import numpy as np
import torch

import qptorch
from qptorch.base.statistics import rate_text
from qptorch.circuits.codes.named import named_code


def alarms_of(decoder: qptorch.Decoder, detections: torch.Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Each shot's first cycle with an alarm, or infinity, and the alarm's place then."""
    stream, cycles = decoder.stream(len(detections)), np.full(len(detections), np.inf)
    places = np.full((len(detections), 2), np.nan)
    for cycle in range(decoder.model.num_cycles):
        update = stream.push(detections[:, stream.next_detectors])
        if (is_first := np.asarray(update.alarm) & np.isinf(cycles)).any():
            cycles[is_first], places[is_first] = cycle, np.asarray(update.alarm_xy_mm)[is_first]
    return cycles, places


def main(
    *, code: str = "surface7", cycles: int = 100, noise: float = 0.001, strikes: int = 50, quiet: int = 4000
) -> None:
    """The muons fall at the start of the middle cycle, over the middle half of the code's width and height."""
    model = qptorch.FaultModel.from_stim_circuit(named_code(code, cycles, noise=noise))
    decoder, onset = qptorch.Decoder(model, "adaptive-stream", solver={"doubt": 0}, threads=1), cycles // 2
    first = alarms_of(decoder, qptorch.sample(model, shots=quiet, seed=0).detections)[0]
    print(f"false alarms in {quiet} runs: {rate_text(int(np.isfinite(first).sum()), quiet)}", flush=True)
    centres = np.random.default_rng(0).uniform(model.xy_mm.min(0) / 2, model.xy_mm.max(0) / 2, (strikes, 2))
    for spread_mm in (2, 4, 7) if strikes else ():
        for energy_kev in (50, 100, 200, 500):
            shape = {"onset_us": model.t_us[onset], "energy_kev": energy_kev, "spread_mm": spread_mm}
            fields = (qptorch.muon_strike(x, xy_mm=tuple(xy), chip=model.chip, **shape) for x, xy in enumerate(centres))
            shots = [qptorch.sample(model, field, shots=2, seed=x).detections for x, field in enumerate(fields)]
            first, places = alarms_of(decoder, torch.cat(shots))
            median, late = np.quantile(first - onset, [0.5, 0.9], method="higher")
            error = np.nanmedian(np.linalg.norm(places - centres.repeat(2, 0), axis=1))
            print(
                f"{spread_mm} mm, {energy_kev} keV: median {median:g}, 90% {late:g} cycles; {error:.1f} mm off",
                flush=True,
            )


if __name__ == "__main__":
    cyclopts.run(main)
