"""Trains the network that ships, on synthetic bursts over many chips. Run it again with the same --out to resume."""

from pathlib import Path

import cyclopts
import torch

import qptorch
from qptorch.bench.memories import stim_memory
from qptorch.circuits.codes.named import named_code
from qptorch.circuits.windowing.windows import Windows
from qptorch.sensors.learned.checkpoint import Checkpoint
from qptorch.sensors.learned.network import Shape, SyndromeNetwork
from qptorch.training.bursts import Bursts
from qptorch.training.loop import Budget, Loop
from qptorch.training.simulated_lesson import simulated_lesson

SHAPE = Shape(step_cycles=4, qubit_width=16, coarse_width=32)
# A built-in code or a distance of Stim's, cycles, basis, and Stim's circuit noise.
CHIPS = [
    ("surface7", 72, "Z", 0), ("surface5", 40, "X", 0), ("bb72", 36, "Z", 0), ("surface3", 50, "Z", 0),
    ("7", 28, "x", 0.0007), ("7", 44, "z", 0.0015), ("5", 52, "x", 0.0012), ("5", 26, "z", 0.0005),
    ("5", 34, "z", 0.003), ("9", 20, "x", 0.0012), ("5", 14, "x", 0.006),
]  # fmt: skip


def model_of(code: str, cycles: int, basis: str, noise: float) -> qptorch.FaultModel:
    if not noise:
        return qptorch.FaultModel.from_stim_circuit(named_code(code, cycles, basis))
    circuit = stim_memory(f"surface_code:rotated_memory_{basis}", int(code), noise, cycles)
    return qptorch.FaultModel.from_stim_circuit(circuit, pitch_mm=1.77)


def main(
    *, out: Path, minutes: float = 26, threads: int = 1, seed: int = 0, start: str = "", rate: float = 0.004
) -> None:
    """`start` is a checkpoint to go on from."""
    torch.manual_seed(seed)
    network = Checkpoint.load(start).networks[0].requires_grad_() if start else SyndromeNetwork(SHAPE)
    runs = [(Windows(model), Bursts(model), Bursts(model)) for model in (model_of(*chip) for chip in CHIPS)]
    state, budget = out.with_name(out.name + ".resume"), Budget(torch.inf, 60 * minutes)
    loop = Loop(simulated_lesson(network, runs, rate, seed), budget, seed, state, f"shared {minutes} {seed}")
    loop.run(threads, lambda share: None)
    Checkpoint([network], None, {"base": "tiered"}, []).save(out)
    state.unlink()
    for point in loop.curve:
        print(f"step {point.step}, {point.seconds:.0f} s: loss {point.loss:.5f}, held out {point.held_out_loss:.5f}")


if __name__ == "__main__":
    cyclopts.run(main)
