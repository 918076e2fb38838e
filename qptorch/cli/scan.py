"""qptorch scan"""

from json import dumps
from pathlib import Path

from qptorch.cli.console import print_table, progress_bar
from qptorch.cli.flags import (
    PIPED_SHOTS,
    OptionalPipe,
    Pipe,
    ShotFiles,
)
from qptorch.files.atomic import check_paths
from qptorch.files.versions import FORMAT_VERSIONS


def scan(
    *,
    circuit: Pipe,
    recording: ShotFiles = PIPED_SHOTS,
    positions: OptionalPipe = None,
    false_alarms: float = 1.0,
    json: bool = False,
    plot: Path | None = None,
) -> None:
    """Find error bursts in a long recording, within a shot and across consecutive shots.

    Args:
        circuit: The Stim circuit that was run. Its noise is not used.
        positions: A CSV table (qubit, x, y) in place of QUBIT_COORDS.
        false_alarms: How many bursts may be reported in a million quiet shots.
        json: Print JSON in place of a table.
        plot: Save a picture.
    """
    from qptorch.circuits.parsing.loading import read_circuit, read_positions
    from qptorch.cli.shot_input import ShotInput
    from qptorch.plots.canvas import check_picture_path
    from qptorch.plots.scans import plot_scan
    from qptorch.recordings.scan import scan_recording
    from qptorch.recordings.sites import Sites

    check_paths({"--circuit": circuit, **recording.paths(), "--positions": positions}, {"--plot": plot})
    if plot:
        check_picture_path(plot)
    program = read_circuit(circuit)
    sites = Sites(program, read_positions(positions) if positions else None)
    source = ShotInput(recording, program, program.num_detectors, program.num_observables)
    with progress_bar("shots scanned", source.total) as progress:
        found = scan_recording(sites, source.detections(), false_alarms, lambda done, _: progress(done, source.total))
    if plot:
        plot_scan(found, plot)
    rows = [event.summary() for event in found.events]
    if json:
        print(dumps([{**row, "format_version": FORMAT_VERSIONS["report"]} for row in rows], indent=2))
        return
    print(f"bursts in {found.shots:,} shots: {len(rows)} (false alarms: at most {false_alarms:g} in a million shots)")
    if rows:
        print_table(list(rows[0]), [list(row.values()) for row in rows])
