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
# A built-in code or a task of Stim's with its distance, then cycles and circuit noise.
CHIPS = [
    ("surface7 Z", 104, 0), ("surface7 X", 88, 0), ("surface5 X", 104, 0), ("surface3 Z", 50, 0),
    ("surface11 Z", 36, 0), ("bb72 Z", 60, 0), ("bb72 X", 20, 0.001), ("bb144 Z", 28, 0),
    ("rotated_memory_x 7", 28, 0.0007), ("rotated_memory_z 7", 44, 0.0015), ("rotated_memory_x 5", 104, 0.0012),
    ("rotated_memory_z 5", 26, 0.0005), ("rotated_memory_z 5", 34, 0.003), ("rotated_memory_x 9", 20, 0.0012),
    ("rotated_memory_x 5", 14, 0.006), ("rotated_memory_z 3", 8, 0.004), ("unrotated_memory_z 5", 30, 0.001),
    ("memory_xyz 5", 30, 0.0005),
]  # fmt: skip


def model_of(name: str, cycles: int, noise: float) -> qptorch.FaultModel:
    code, variant = name.split()
    if not variant.isdigit():
        return qptorch.FaultModel.from_stim_circuit(named_code(code, cycles, variant, noise=noise))
    task = f"color_code:{code}" if code == "memory_xyz" else f"surface_code:{code}"
    return qptorch.FaultModel.from_stim_circuit(stim_memory(task, int(variant), noise, cycles), pitch_mm=1.77)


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
