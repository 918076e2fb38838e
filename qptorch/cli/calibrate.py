"""qptorch calibrate"""

import contextlib
import sys
from typing import TYPE_CHECKING

from qptorch.cli.console import print_table, progress_bar
from qptorch.cli.flags import PIPED_SHOTS, OptionalPipe, Pipe, ShotFiles
from qptorch.files.atomic import check_paths, outputs_together, write_text

if TYPE_CHECKING:
    from qptorch.recordings.calibration import Calibration

_SHOWN = 8


def calibrate(
    *,
    circuit: Pipe,
    out: Pipe,
    recording: ShotFiles = PIPED_SHOTS,
    dem: OptionalPipe = None,
    plot: OptionalPipe = None,
) -> None:
    """Learn a chip's error model from its detection events. It never sees the observables.

    Args:
        circuit: The Stim circuit that was run. The fit starts from its noise, or from generic noise if it has none.
        out: The fitted model, as a Stim detector error model.
        dem: An error model to start from instead.
        plot: Saves a picture of the chip's rates against the starting model's.
    """
    check_paths({"--circuit": circuit, **recording.paths(), "--dem": dem}, {"--out": out, "--plot": plot})
    from qptorch.circuits.parsing.loading import read_circuit, read_error_model
    from qptorch.cli.shot_input import ShotInput
    from qptorch.recordings.calibration import Calibration

    if plot:
        from qptorch.plots.calibrations import plot_calibration  # matplotlib is slow to import
        from qptorch.plots.canvas import check_picture_path

        check_picture_path(plot)
    program = read_circuit(circuit)
    source = ShotInput(recording, program, program.num_detectors, program.num_observables)
    with progress_bar("calibrating; shots read", source.total) as progress:
        found = Calibration(program, read_error_model(dem) if dem else None)
        found.run(source.detections(), lambda done, _: progress(done, source.total))
    with outputs_together():
        write_text(out, f"{found.error_model()}\n")
        if plot:
            plot_calibration(found, plot)
    with contextlib.redirect_stdout(sys.stderr if "-" in (str(out), str(plot)) else sys.stdout):
        _report(found)


def _report(found: "Calibration") -> None:
    ratio, left_out = found.fitted[: len(found.start)].sum() / found.start.sum(), found.spool.shots - found.shots
    print(f"Fitted {len(found.fitted):,} mechanisms to {found.shots:,} shots: {ratio:.2f} times {found.origin}.")
    print(f"Bursts left out: {len(found.spool.left_out)}, with {left_out:,} shots.")
    shared, own = found.spreads
    print(f"Held-out shots let log rates move by {shared:g} from place to place, and by {own:g} from cycle to cycle.")
    if ratios := sorted(found.qubit_ratios().items(), key=lambda item: -item[1])[:_SHOWN]:
        print("\nThe worst qubits:")
        print_table(["qubit", "rates over the starting ones"], [[qubit, round(ratio, 2)] for qubit, ratio in ratios])
    if leaks := found.leaks:
        print("\nQubits leak, and `adaptive` will track that in each shot. Those that are leaked most:")
        worst = (-leaks.chance * leaks.cycles).argsort()[:_SHOWN]
        table = [[found.qubits[i], float(f"{leaks.chance[i]:.2g}"), round(float(leaks.cycles[i]), 1)] for i in worst]
        print_table(["qubit", "chance in a cycle", "cycles"], table)
    findings = sorted(found.findings, key=lambda finding: -finding.family.exposure)
    added = sum(finding.is_added for finding in findings)
    print(f"\nCorrelations that the starting model lacks: {len(findings)}, of which {added} are added.")
    rows = []
    for family, is_added in ((finding.family, finding.is_added) for finding in findings[:_SHOWN]):
        first, sites = family.sets[0], found.sites
        kind = "along time, as leakage" if len(set(sites.of_detector[first])) == 1 else "across qubits, as crosstalk"
        lag = int(sites.detector_cycles[first].max() - sites.detector_cycles[first].min())
        numbers = [len(family.sets), float(f"{family.exposure / 2:.2g}"), round(family.sigmas)]
        rows.append([" ".join(f"D{i}" for i in first), kind, lag, *numbers, "yes" if is_added else "no"])
    if rows:
        print_table(["first detectors", "kind", "cycles apart", "repeats", "probability", "sigmas", "added"], rows)
