"""How often `adaptive` raises its alarm, and how far its diagnostics lie from those of the true field."""

import itertools

import cyclopts
import numpy as np

import qptorch
from qptorch.base.statistics import rate_text
from qptorch.circuits.codes.named import named_code
from qptorch.cli.console import print_table
from qptorch.nn import StrikeDataset
from qptorch.physics.diagnostics import describe_burst


def main(
    *, code: str = "surface7", cycles: int = 80, strikes: int = 64, quiet_shots: int = 2048, threads: int = 1
) -> None:
    """Four shots of each strike. Strikes have one centre: surrogate muons, spots and spreading spots."""
    model = qptorch.FaultModel.from_stim_circuit(named_code(code, cycles))
    decoder = qptorch.Decoder(model, solver={"post": "none"}, threads=threads)  # the density does not depend on OSD

    def bursts(detections: object) -> np.ndarray:
        return np.array(
            [burst for part in decoder.decode_chunks(detections, density=True) for burst in decoder.bursts(part)]
        )

    alarms = int(bursts(qptorch.sample(model, shots=quiet_shots, seed=1).detections)[:, 0].sum())
    print(f"false alarms: {alarms} of {quiet_shots}, {rate_text(alarms, quiet_shots)}")
    dataset = StrikeDataset(model, shots=4, seed=5000, kinds=("muon", "spot", "spreading"))
    items = list(itertools.islice(dataset, strikes))
    found = bursts(np.concatenate([item.detections for item in items]))
    truth = np.repeat([describe_burst(item.density.numpy(), model.t_us, model.xy_mm) for item in items], 4, axis=0)
    hit = found[:, 0] == 1
    print(f"strikes found: {hit.sum()} of {len(hit)}, {rate_text(hit.sum(), len(hit))}")
    found, truth = found[hit].T, truth[hit].T
    errors = {
        "onset (us)": np.abs(found[1] - truth[1]),
        "position (mm)": np.hypot(*(found[2:4] - truth[2:4])),
        "peak (factor)": np.exp(np.abs(np.log(found[4] / truth[4]))),
        "decay time (factor)": np.exp(np.abs(np.log(found[5] / truth[5]))),
    }
    rows = [[name, *np.nanpercentile(values, [50, 90]).tolist()] for name, values in errors.items()]
    print_table(["error", "median", "90th percentile"], rows)


if __name__ == "__main__":
    cyclopts.run(main)
