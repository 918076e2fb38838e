"""Compares ensembles of surrogate strikes with the paper's, for candidate spreads and yields."""

import itertools

import cyclopts
import numpy as np

import qptorch
from qptorch.base.statistics import rate_text
from qptorch.circuits.codes.named import named_code
from qptorch.circuits.shots.sampling import sample_mechanisms
from qptorch.physics import muon
from qptorch.physics.chip import Chip

CYCLES_IN_50_US = {"surface7": 54, "bb72": 49}
PAPER = {"surface7": (0.042, 0.053), "bb72": (0.022, 0.058)}


def main(
    *,
    spread_mm: tuple[float, ...] = (muon.SPREAD_MM,),
    yield_mm2_per_kev: tuple[float, ...] = (muon.YIELD_MM2_PER_KEV,),
    codes: tuple[str, ...] = tuple(PAPER),
    strikes: int = 64,
    shots: int = 64,
    threads: int | None = None,
) -> None:
    """Both decoders use the whole run as their window, as the paper does for its ensemble."""
    for code in codes:
        model = qptorch.FaultModel.from_stim_circuit(named_code(code, CYCLES_IN_50_US[code]))
        uniform = qptorch.Decoder(model, "uniform", window="all", threads=threads)
        print(f"{code}: the paper has genie {PAPER[code][0]}, uniform {PAPER[code][1]}")
        for spread, strength in itertools.product(spread_mm, yield_mm2_per_kev):
            failures = np.zeros((2, strikes), int)
            for seed in range(strikes):
                own_spread = spread * muon.spread_factor(seed)
                field = muon.surrogate_strike(seed, 51, 0, None, None, Chip(), own_spread, strength)
                detections, observables = sample_mechanisms(model, field, shots, np.random.default_rng(seed))
                for row, decoder in enumerate([qptorch.Decoder(model, "genie", field=field, threads=threads), uniform]):
                    failures[row, seed] = (decoder.decode_batch(detections) != observables).any(1).sum()
            genie_rate, uniform_rate = (rate_text(row.sum(), strikes * shots) for row in failures)
            print(f"  spread {spread:g}, yield {strength:g}: genie {genie_rate}, uniform {uniform_rate}", flush=True)


if __name__ == "__main__":
    cyclopts.run(main)
