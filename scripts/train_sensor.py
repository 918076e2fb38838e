"""Trains a `BurstPrior`, as version 1 checkpoints hold, on surrogate strikes. It resumes from --out."""

import copy
import math
from pathlib import Path

import cyclopts
import torch
from torch import Tensor

import qptorch
from qptorch.circuits.codes.named import named_code
from qptorch.files.checkpoints import read_checkpoint
from qptorch.nn import BurstEstimator, BurstPrior, StrikeDataset
from qptorch.studies.metrics import divergence

TRAINING_KINDS = ("spot", "muon", "track", "pair", "spreading")
UNSEEN_KINDS = ("heavy-tail", "plateau")
STRIKES_IN_A_STEP = 8
DIVERGED = 1.3  # times the last checkpoint's held-out loss


def draw(model: qptorch.FaultModel, kinds: tuple[str, ...], seed: int, step: int) -> tuple[Tensor, Tensor]:
    strikes = iter(StrikeDataset(model, shots=4, seed=seed, kinds=kinds, start=step * STRIKES_IN_A_STEP))
    items = [next(strikes) for _ in range(STRIKES_IN_A_STEP)]
    density = torch.stack([item.density for item in items]).repeat_interleave(4, 0)
    return density, torch.cat([item.detections for item in items])


def main(
    *,
    out: Path,
    steps: int = 600,
    codes: tuple[str, ...] = ("surface7", "bb72"),
    cycles: int = 44,
    rate: float = 0.02,
    seed: int = 1,
    every: int = 50,
    device: str = "cpu",
) -> None:
    """Prints the loss on held-out strikes, of the trained kinds and of unseen ones, at each checkpoint."""
    prior = (BurstPrior.load(out) if out.exists() else BurstPrior()).to(device)
    adam, first, caution = torch.optim.Adam(prior.parameters(), rate, betas=(0.9, 0.98)), 0, 1.0
    if out.exists():
        state = read_checkpoint(out)
        first, caution = state.get("step", 0), state.get("caution", 1.0)
        adam.load_state_dict(state.get("adam", adam.state_dict()))
    models = [qptorch.FaultModel.from_stim_circuit(named_code(code, cycles)) for code in codes]
    estimators = [BurstEstimator(model, prior) for model in models]
    held_out = {
        name: [draw(model, kinds, seed + 1_000_000, index) for index, model in enumerate(models)]
        for name, kinds in [("held-out", TRAINING_KINDS), ("unseen shapes", UNSEEN_KINDS)]
    }

    def loss_of(index: int, batch: tuple[Tensor, Tensor]) -> Tensor:
        density, detections = (part.to(device) for part in batch)
        return divergence(estimators[index](detections).exp(), density, estimators[index].background_density).mean()

    @torch.no_grad()
    def report(step: int) -> float:
        losses = {name: sum(map(loss_of, range(len(codes)), each)) / len(codes) for name, each in held_out.items()}
        print(f"step {step}: " + ", ".join(f"{name} {loss:.4f}" for name, loss in losses.items()), flush=True)
        return float(losses["held-out"])

    kept_loss, kept = report(first), copy.deepcopy(prior.state_dict())
    for step in range(first, steps):
        adam.param_groups[0]["lr"] = rate * caution * (1 + math.cos(math.pi * step / steps)) / 2
        adam.zero_grad()
        index = step % len(codes)
        loss_of(index, draw(models[index], TRAINING_KINDS, seed, step)).backward()
        torch.nn.utils.clip_grad_norm_(prior.parameters(), 0.1, error_if_nonfinite=True)
        adam.step()
        if (step + 1) % every and step + 1 < steps:
            continue
        if (loss := report(step + 1)) < DIVERGED * kept_loss:
            kept_loss, kept = loss, copy.deepcopy(prior.state_dict())
        else:
            print("the fit has begun to overshoot: back to the last checkpoint, at half the rate")
            prior.load_state_dict(kept)
            caution /= 2
        prior.save(out, adam=adam.state_dict(), step=step + 1, caution=caution)


if __name__ == "__main__":
    cyclopts.run(main)
