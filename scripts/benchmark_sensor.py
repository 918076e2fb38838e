"""The adaptive sensor on synthetic bursts that are drawn apart from its training, and with other shapes.

Settings are chosen on seed 1. Seed 2 is the blind set.
"""

import collections
import itertools
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import cyclopts
import numpy as np

import qptorch
from qptorch.bench.memories import stim_memory
from qptorch.circuits.shots.drawing import Shots
from qptorch.physics.coherence import QUIET_DENSITY
from qptorch.physics.diffusion import qubit_spacing_mm
from qptorch.physics.kinds import KINDS, RELAXATION

FAMILIES = (RELAXATION, *KINDS, "defect", "muon", "two")
DENSITY_FOR_A_RATE = 2.5e-5
CHIPS = [(5, 30), (7, 36), (5, 24), (7, 30), (5, 40), (9, 24)]  # distances and cycles


class Trial(NamedTuple):
    family: str
    code: str
    model: qptorch.FaultModel
    field: qptorch.Field
    shots: Shots


def region(rng: np.random.Generator, xy: np.ndarray) -> np.ndarray:
    """A disc, an ellipse with uneven heights, or a Gaussian. `xy` is in qubit spacings."""
    offsets = xy - rng.uniform(0.2, 0.8, 2) * np.ptp(xy, axis=0) - xy.min(0)
    radius, draw = rng.uniform(0.25, 0.5) * np.ptp(xy), rng.random()
    if draw < 0.25:
        turn = rng.uniform(0, np.pi)
        offsets = offsets @ [[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]] * [0.7, 1.4]
        return (np.linalg.norm(offsets, axis=1) < radius) * rng.lognormal(0, 0.3, len(xy))
    distance = np.linalg.norm(offsets, axis=1) / radius
    return np.exp(-(distance**2)) if draw < 0.45 else (distance < 1) * 1.0


def course(rng: np.random.Generator, t_us: np.ndarray) -> np.ndarray:
    """All run long, a box, an exponential, or the 1 / (1 + t / t0) of Willow's bursts."""
    age, length = t_us - rng.uniform(0, 0.4) * t_us[-1], rng.uniform(0.3, 0.7) * t_us[-1]
    late = age.clip(min=0) / length
    shapes = np.ones_like(age), (age >= 0) * (late < 1), (age >= 0) * np.exp(-late), (age >= 0) / (1 + 3 * late)
    return shapes[rng.choice(4, p=[0.3, 0.4, 0.15, 0.15])] * 1.0


def unit_rates(family: str, model: qptorch.FaultModel, rng: np.random.Generator) -> dict[str, np.ndarray]:
    xy = model.xy_mm / qubit_spacing_mm(model.xy_mm)
    if family == "two":
        first, second = (unit_rates(kind, model, rng) for kind in rng.choice(FAMILIES[:6], 2, replace=False))
        return {kind: np.add(first.get(kind, 0), second.get(kind, 0)) for kind in first | second}
    if family == "muon":
        centred = model.xy_mm - model.xy_mm.mean(0)
        place = tuple(rng.uniform(-0.3, 0.3, 2) * np.ptp(centred))
        strike = qptorch.muon_strike(int(rng.integers(1 << 30)), xy_mm=place, onset_us=rng.uniform(0, 10))
        excess = (strike.at(model.t_us, centred) - QUIET_DENSITY).clip(min=0)
        return {RELAXATION: 2 * excess / excess.max()}
    if family in ("defect", "leakage"):
        heights = 4.0 * np.isin(np.arange(len(xy)), rng.choice(len(xy), rng.integers(2, 6), replace=False))
    else:
        heights = region(rng, xy) * {"gate": 0.15, "readout": 3}.get(family, 1)
    rates = np.outer(course(rng, model.t_us), heights)
    return {RELAXATION: rates, "dephasing": rates / 2} if family == "defect" else {family: rates}


def field_of(model: qptorch.FaultModel, rates: dict[str, np.ndarray], scale: float) -> qptorch.Field:
    noise = {kind: -KINDS[kind].limit * np.expm1(-scale * rates[kind]) for kind in rates if kind != RELAXATION}
    excess = scale * DENSITY_FOR_A_RATE * rates.get(RELAXATION, 0 * next(iter(rates.values())))
    return qptorch.Field(QUIET_DENSITY + excess, t_us=model.t_us, xy_mm=model.xy_mm, noise=noise)


def trials(seed: int, each: int, shots: int) -> Iterator[Trial]:
    """Each burst is raised until plain matching fails in a share of the shots that is drawn from 8% to 45%."""
    for index, (distance, cycles) in zip(range(each), itertools.cycle(CHIPS)):
        basis = "xz"[(index + index // 6) % 2]
        circuit = stim_memory(f"surface_code:rotated_memory_{basis}", distance, 0.001, cycles)
        across = stim_memory("surface_code:rotated_memory_x", distance, 0.001, cycles)
        for number, family in enumerate(FAMILIES):
            rng, code = (
                np.random.default_rng([seed, index, number]),
                f"{distance}{'x' if family == 'dephasing' else basis}",
            )
            model = qptorch.FaultModel.from_stim_circuit(across if family == "dephasing" else circuit, pitch_mm=1.77)
            matching, rates = qptorch.Decoder(model, "static", solver={"doubt": 0}), unit_rates(family, model, rng)
            wanted = rng.uniform(0.08, 0.45)
            for scale in np.geomspace(0.02, 1, 14):
                field = field_of(model, rates, scale)
                pilot = qptorch.sample(model, field, shots=128, seed=seed)
                if (matching.decode_batch(pilot.detections) != pilot.observables).any(1).float().mean() > wanted:
                    break
            yield Trial(family, code, model, field, qptorch.sample(model, field, shots=shots, seed=1000 + seed))


def failures(decoder: qptorch.Decoder, shots: Shots) -> int:
    return int((decoder.decode_batch(shots.detections) != shots.observables).any(1).sum())


def named_rightly(decoder: qptorch.Decoder, trial: Trial) -> float:
    """Leakage shows as gate error. Bursts of two kinds have no right name."""
    kind = {"muon": RELAXATION, "leakage": "gate"}.get(trial.family, trial.family)
    bursts = decoder.bursts(decoder.decode_detailed(trial.shots.detections[:64], corrections=False))
    return float(np.mean([burst.kind == kind for burst in bursts]))


def decoder_for(name: str, trial: Trial, checkpoints: Path) -> qptorch.Decoder:
    if name == "version-2":
        return qptorch.Decoder(trial.model, sensor={"checkpoint": name})
    if name != "learned":
        return qptorch.Decoder(trial.model, name)
    if not (path := checkpoints / f"{trial.code}.pt").exists():
        checkpoints.mkdir(exist_ok=True)
        print(qptorch.train(trial.model, out=path), flush=True)
    return qptorch.Decoder(trial.model, name, sensor={"checkpoint": path})


def main(
    *,
    seed: int = 2,
    each: int = 6,
    shots: int = 512,
    only: str = "adaptive,adaptive-stream",
    checkpoints: Path = Path("checkpoints"),
) -> None:
    """Failures by family, and the share of the gap from `static` to the tiered genie that sensing closes.

    `only` may name `version-2`, the earlier weights, and `learned`, which is trained for each code into `checkpoints`.
    """
    totals: dict[str, collections.Counter] = collections.defaultdict(collections.Counter)
    for trial in trials(seed, each, shots):
        genie = qptorch.Decoder(trial.model, "genie", field=trial.field, solver="tiered")
        counts: dict = {"genie": failures(genie, trial.shots)}
        for name in ("static", *only.split(",")):
            decoder, started = decoder_for(name, trial, checkpoints), time.process_time()
            counts |= {name: failures(decoder, trial.shots), f"{name} seconds": time.process_time() - started}
            if name == "adaptive":
                counts["named"] = named_rightly(decoder, trial) / each
        for family in (trial.family, "all"):
            totals[family].update(counts)
    for family in (*FAMILIES, "all"):
        total = totals[family]
        gap = max(total["static"] - total["genie"], 1)
        sensed = [
            f"{name} {total[name]} ({(total['static'] - total[name]) / gap:.0%}, {total[f'{name} seconds']:.1f} s)"
            for name in only.split(",")
        ]
        named = "" if family in ("defect", "two", "all") else f", named rightly {total['named']:.0%}"
        print(f"{family}: static {total['static']}, genie {total['genie']}, {', '.join(sensed)}{named}")


if __name__ == "__main__":
    cyclopts.run(main)
