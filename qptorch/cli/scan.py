"""qptorch scan"""

from json import dumps
from pathlib import Path

from qptorch.circuits.loading import read_circuit, read_positions
from qptorch.cli.console import STANDARD_STREAM, Input, print_table, progress_bar
from qptorch.files.atomic import refuse_overwrites
from qptorch.files.shots import ShotFormat, read_shots
from qptorch.files.versions import FORMAT_VERSIONS
from qptorch.plots.canvas import check_picture_path
from qptorch.plots.scans import plot_scan
from qptorch.recordings.scan import scan_recording
from qptorch.recordings.sites import Sites


def scan(
    *,
    circuit: Path,
    in_: Input = STANDARD_STREAM,
    in_format: ShotFormat = "01",
    positions: Path | None = None,
    false_alarms: float = 1.0,
    json: bool = False,
    plot: Path | None = None,
) -> None:
    """Find error bursts in a long recording, within a shot and across consecutive shots.

    Args:
        circuit: The Stim circuit that was run. Its noise is not used.
        in_: Detection events, in the order in which they were recorded.
        positions: A CSV table (qubit, x, y) in place of QUBIT_COORDS.
        false_alarms: How many bursts may be reported in a million quiet shots.
        json: Print JSON in place of a table.
        plot: Save a picture.
    """
    refuse_overwrites([circuit, in_, positions], [plot])
    if plot:
        check_picture_path(plot)
    program = read_circuit(circuit)
    sites = Sites(program, read_positions(positions) if positions else None)
    pieces = read_shots(in_, in_format, detectors=program.num_detectors, observables=program.num_observables)
    with progress_bar("shots scanned") as progress:
        found = scan_recording(sites, pieces, false_alarms, progress)
    if plot:
        plot_scan(found, plot)
    rows = [event.summary() for event in found.events]
    if json:
        print(dumps([{**row, "format_version": FORMAT_VERSIONS["report"]} for row in rows], indent=2))
        return
    print(f"bursts in {found.shots:,} shots: {len(rows)} (false alarms: at most {false_alarms:g} in a million shots)")
    if rows:
        print_table(list(rows[0]), [list(row.values()) for row in rows])
