"""Trains the adaptive sensor's network on synthetic bursts, one round of its fit after another.

Each round is a regression from the features that the earlier rounds leave to the true rates.
Run it again with the same --out to resume.
"""

import math
from pathlib import Path
from typing import NamedTuple

import cyclopts
import numpy as np
import stim
import torch
from torch import Tensor

import qptorch
from qptorch.circuits.codes.named import named_code
from qptorch.circuits.model.fault_model import faults_of
from qptorch.circuits.shots.sampling import sampler_of
from qptorch.circuits.windowing.windows import Windows
from qptorch.files.checkpoints import read_checkpoint
from qptorch.nn import BurstNetwork
from qptorch.nn.dataset import random_strike
from qptorch.physics.coherence import QUIET_DENSITY
from qptorch.physics.kinds import KINDS, RELAXATION, SENSED_KINDS, rate_of
from qptorch.sensors.adaptive.network import ROUNDS
from qptorch.sensors.adaptive.network_fit import NetworkFit
from qptorch.sensors.adaptive.site_model import BLOCK_CYCLES, Seen
from qptorch.sensors.adaptive.span_model import Span

# Plateaus and heavy tails are left out, to test on.
BURSTS: tuple[str, ...] = (
    "spot",
    "spot",
    "spot",
    "muon",
    "track",
    "pair",
    "spreading",
    "spreading",
    "relaxation",
    "relaxation",
)
BURSTS += ("defect",) * 2 + ("dephasing",) * 3 + ("readout",) * 4 + ("gate",) * 2 + ("leakage",) * 3
# A built-in code or a distance of Stim's, cycles, basis, Stim's circuit noise, and the first cycle of the span.
# Most are small, since the network learns from the number of bursts, and not from their size.
CHIPS = [
    ("surface7", 64, "Z", 0, 0), ("surface5", 24, "X", 0, 0), ("surface5", 50, "Z", 0, 6), ("bb72", 14, "Z", 0, 0),
    ("surface3", 40, "Z", 0, 0), ("7", 30, "x", 0.0007, 0), ("7", 20, "z", 0.0015, 0), ("7", 36, "z", 0.001, 6),
    ("5", 44, "x", 0.0012, 0), ("5", 28, "z", 0.0005, 0), ("5", 30, "z", 0.003, 0), ("5", 16, "x", 0.008, 0),
]  # fmt: skip
LARGEST_RATE = 2.0  # syndromes cannot tell larger ones apart
WEIGHT_DECAY = 0.03
LARGEST_SCALE = 500.0  # or sites with next to no background would rule the loss
BATCH_SHOTS, BATCH_ROWS = 32, 1024


class Batch(NamedTuple):
    span: Span
    detections: Tensor
    truth: Tensor  # [qubits, blocks, kinds, shots]
    rates: Tensor  # after the rounds that are trained


class Chip:
    """A circuit, and the span of it that is fitted."""

    def __init__(self, code: str, cycles: int, basis: str, noise: float, start: int) -> None:
        if noise:
            places = "after_clifford_depolarization", "before_measure_flip_probability", "after_reset_flip_probability"
            task = f"surface_code:rotated_memory_{basis}"
            circuit = stim.Circuit.generated(task, distance=int(code), rounds=cycles, **dict.fromkeys(places, noise))
        else:
            circuit = named_code(code, cycles, basis)
        self.model = qptorch.FaultModel.from_stim_circuit(circuit, pitch_mm=1.77 if noise else 1)
        self.faults, self.windows = faults_of(self.model), Windows(self.model)
        self.span, self.background = (
            NetworkFit(self.windows).span(start, cycles),
            self.model.priors(parity=True).numpy(),
        )
        self.exposures = {kind: self.faults.exposure(kind) for kind in (RELAXATION, *KINDS)}
        self.is_measured = (self.faults.expected_faults("readout") > 0).mean(0) > 0.5

    def draw_rates(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """One burst or two, scaled at random. Some spare the data qubits, or the measured ones."""
        rates: dict[str, np.ndarray] = {}
        for kind in rng.choice(BURSTS, 1 + (rng.random() < 0.15)):
            field = random_strike(self.model, str(kind), rng)
            struck = [1, self.is_measured, ~self.is_measured][rng.choice(3, p=[0.9, 0.03, 0.07])]
            own = {name: rate_of(name, values) for name, values in field.noise.items()}
            own[RELAXATION] = (field.density - QUIET_DENSITY).clip(min=0) / self.faults.density_for_a_rate
            scale = struck * math.exp(rng.uniform(-0.3, 1.2))
            rates |= {name: rates.get(name, 0) + scale * values for name, values in own.items()}
        return rates

    def draw_batch(self, rng: np.random.Generator) -> Batch:
        """Each shot has a burst of its own."""
        window, (_, blocks, kinds), shots, truths = self.span.window, self.span.model.sites.shape, [], []
        cycles = (np.arange(blocks * BLOCK_CYCLES).reshape(blocks, -1) + window.site_start).clip(max=window.end - 1)
        for _ in range(BATCH_SHOTS):
            rates = self.draw_rates(rng)
            exposure = sum(self.exposures[kind] @ values.ravel() for kind, values in rates.items() if values.any())
            priors = 0.5 - (0.5 - self.background) * np.exp(-exposure)
            shots.append(sampler_of(self.model)(priors, 1, rng).detections)
            truth = np.zeros((kinds, *rates[RELAXATION].shape), np.float32)
            for kind, values in rates.items():
                truth[SENSED_KINDS.index(KINDS[kind].sensed_as or kind if kind in KINDS else kind)] += values
            truths.append(truth[:, cycles].clip(max=LARGEST_RATE).mean(2).T)
        detections = self.span.model.upright(torch.cat(shots)[:, self.windows.detector_order][:, window.rows])
        stacked = torch.from_numpy(np.stack(truths, axis=-1))
        return Batch(self.span, detections, stacked, torch.zeros_like(stacked))


def fitted(batch: Batch, network: BurstNetwork, rounds: int) -> Batch:
    sites = batch.span.model.sites
    return batch._replace(rates=sites.refit(network, Seen(batch.detections), 0 * batch.rates, range(rounds), "native"))


def site_scales(batch: Batch) -> Tensor:
    """What a unit of each rate does at a site, in units of the background there: [qubits, blocks, kinds, 1]."""
    sites = batch.span.model.sites
    expected_faults = (sites.sensitivity.matrix.T @ np.sqrt(sites.background.array)).reshape(sites.shape)
    scales = (sites.sensitivity.matrix.power(2).T @ (1 / np.sqrt(sites.background.array))).reshape(sites.shape)
    return torch.from_numpy(scales / (expected_faults + 1e-9)).float().clamp(max=LARGEST_SCALE)[..., None]


def rows_of(batch: Batch, step: int, count: int) -> list[Tensor]:
    """Sites drawn by importance: their features, rates, truth, scales and weights."""
    sites, scales = batch.span.model.sites, site_scales(batch).expand_as(batch.rates)
    interest = (0.3 + ((batch.truth + batch.rates) * scales).sum(2, keepdim=True)).sqrt()
    if step:
        interest = interest * sites.is_open(batch.rates) + 1e-9
    chosen = torch.multinomial(interest.flatten(), count, replacement=True)
    place, shot = chosen // BATCH_SHOTS, chosen % BATCH_SHOTS
    features = sites.features(Seen(batch.detections), batch.rates, "native")
    parts = features, batch.rates, batch.truth, scales, interest.mean() / interest
    return [part.flatten(0, 1)[place, :, shot] for part in parts]


def divergence(rates: Tensor, truth: Tensor, scales: Tensor) -> Tensor:
    """The beta divergence for beta = 1/2. It is least at the posterior mean, and is not ruled by the largest rates."""
    rates, truth = rates * scales + 0.5, truth * scales + 0.5
    return (rates.sqrt() - truth.sqrt()).square() / rates.sqrt()


def fit_round(network: BurstNetwork, step: int, rows: list[Tensor], updates: int) -> None:
    adam = torch.optim.Adam(network.parameters(), betas=(0.9, 0.99), fused=True)
    for layer in network.layers if step > 1 else ():
        layer.data[step] = layer.data[step - 1]
    for update in range(updates):
        adam.param_groups[0]["lr"] = 0.005 * min(update / 100 + 0.01, (1 + math.cos(math.pi * update / updates)) / 2)
        chosen = torch.randint(len(rows[0]), (BATCH_ROWS,))
        features, rates, truth, scales, weights = (part.index_select(0, chosen).T for part in rows)
        loss = (weights * divergence(network(step, features, rates), truth, scales)).sum(0).mean()
        adam.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 10.0, error_if_nonfinite=True)
        adam.step()
        for layer in network.layers:
            layer.data[step, :-1] *= 1 - WEIGHT_DECAY * adam.param_groups[0]["lr"]


def main(
    *, out: Path, batches: int = 50, rows: int = 2500, updates: int = 20_000, chips: int = len(CHIPS), seed: int = 1
) -> None:
    """In each round, each of the last `chips` gives `batches` of 32 fresh bursts. Two more are held out."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    sources, rng = [Chip(*description) for description in CHIPS[-chips:]], np.random.default_rng(seed)
    held_out = [source.draw_batch(rng) for source in sources * 2]
    network = BurstNetwork.load(out) if out.exists() else BurstNetwork()

    def report(rounds: int) -> None:
        estimates = (fitted(batch, network, rounds) for batch in held_out)
        losses = [divergence(batch.rates, batch.truth, site_scales(batch)).sum(2).mean() for batch in estimates]
        print(f"round {rounds}: held-out loss {np.mean(losses):.4f}", flush=True)

    kept: list[list[Tensor]] = []
    report(first := read_checkpoint(out).get("rounds", 0) if out.exists() else 0)
    for step in range(first, ROUNDS):
        torch.manual_seed(seed + step)
        rng = np.random.default_rng([seed, step + 1])
        data = (rows_of(fitted(source.draw_batch(rng), network, step), step, rows) for source in sources * batches)
        kept = [*(kept[::2] if step > 1 else ()), *data]  # the later rounds have the same job, and share their data
        fit_round(network, step, [torch.cat(part) for part in zip(*kept, strict=True)], updates)
        network.save(out, rounds=step + 1)
        report(step + 1)


if __name__ == "__main__":
    cyclopts.run(main)
