"""BP and BP+OSD-CS10 beside ldpc's: one thread each, the same shots and priors."""

import cyclopts

import qptorch
from qptorch.bench.entrants import Problem
from qptorch.bench.race import race
from qptorch.circuits.codes.named import named_code
from qptorch.studies.ensembles import showcase_strike

RACES = [("bp", code, cycles) for code in ("surface7", "bb72") for cycles in (20, 100)]
RACES += [("bposd", "surface7", 100), ("bposd", "bb72", 50)]


def main(*, shots: int = 128, seconds: float = 5.0, repeats: int = 3) -> None:
    """ldpc starts no further shot after `seconds`. Its OSD needs about 6 GB for the last row."""
    for task, code, cycles in RACES:
        model = qptorch.FaultModel.from_stim_circuit(named_code(code, cycles))
        field = showcase_strike(model)
        detections, observables = (part.numpy() for part in qptorch.sample(model, field, shots=shots, seed=0))
        report = race(
            Problem(model, field, "cpu", 1), detections, observables, [task, f"ldpc-{task}"], seconds, repeats
        )
        if report["skipped"]:
            print(f"{task}, {code}, {cycles} cycles: skipped {report['skipped']}")
            continue
        ours, theirs = report["results"].values()
        print(
            f"{task}, {code}, {cycles} cycles, {report['edges']} edges: {ours['ms_per_shot']:.3g} ms a shot; ldpc "
            f"{theirs['ms_per_shot']:.0f} ms over {theirs['shots']} shots; {ours['speedup_over_ldpc']:.0f} times",
            flush=True,
        )


if __name__ == "__main__":
    cyclopts.run(main)
