"""qptorch sample"""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from qptorch.base.errors import InputError
from qptorch.cli.console import progress_bar
from qptorch.cli.flags import OptionalPipe, given, warn_unused
from qptorch.cli.models import NO_FILES, ModelFiles
from qptorch.files.atomic import check_paths, output_directory, write_text

if TYPE_CHECKING:
    from qptorch.circuits.model.fault_model import FaultModel


def sample(
    *,
    out: Path,
    code: str | None = None,
    cycles: int | None = None,
    basis: str | None = None,
    noise: float | None = None,
    noise_model: str | None = None,
    files: ModelFiles = NO_FILES,
    strike: str | None = None,
    field: OptionalPipe = None,
    onset_us: float | None = None,
    xy_mm: tuple[float, float] | None = None,
    energy_kev: float | None = None,
    spread_mm: float | None = None,
    extent: str | None = None,
    course: str | None = None,
    strength: float | None = None,
    shots: int = 1024,
    seed: int = 0,
    out_format: str = "b8",
) -> None:
    """Write a circuit, a strike's field and shots under it. The seed draws whatever is not given of the strike.

    Args:
        out: A directory for circuit.stim, field.npz, detections.FORMAT and observables.01.
        code: surfaceN for an odd distance N, bb72, bb144 or a file of check matrices; surface7 by default.
            --circuit replaces it.
        cycles: Of the built-in code; 100 by default.
        basis: Of the built-in code: Z (the default) or X.
        noise: The level of circuit noise for the built-in code. Without it, the background is the baseline T1.
        noise_model: uniform (the default) or si1000.
        strike: muon (a surrogate; the default), none, a synthetic shape of density (spot, spreading, track, pair,
            heavy-tail, plateau) or a kind of noise (relaxation, dephasing, readout, gate, leakage, defect).
        field: A field file, in place of --strike.
        onset_us: When the strike begins.
        xy_mm: Where it is centred.
        energy_kev: What a muon deposits.
        spread_mm: How far it spreads.
        extent: For a kind of noise: qubit or region.
        course: For a kind of noise: decaying or lasting.
        strength: For a kind of noise: its peak error probability, or the density for relaxation and defect.
        shots: How many to sample.
        seed: Draws the strike and the shots.
        out_format: Of the detections: 01, b8, r8, ptb64, hits or dets.
    """
    from qptorch.base.errors import choose
    from qptorch.circuits.shots.sampling import sample_pieces
    from qptorch.files.shots import SHOT_FORMATS, shot_writer
    from qptorch.physics.field import Field
    from qptorch.studies.ensembles import Ensemble, StrikeSettings

    out_format, inputs = choose("shot format", out_format, SHOT_FORMATS), {**files.paths(), "--field": field}
    paths = [out / name for name in ("circuit.stim", "field.npz", f"detections.{out_format}", "observables.01")]
    check_paths(inputs, {f"--out ({path.name})": path for path in paths if out.is_dir()})
    if str(strike).lower() == "files":
        raise InputError("give a field file with --field")
    shape: dict[str, Any] = {"onset_us": onset_us, "xy_mm": xy_mm, "energy_kev": energy_kev, "spread_mm": spread_mm}
    shape |= {"extent": extent, "course": course, "strength": strength}
    settings = StrikeSettings.parse(given(kind=strike, seed=seed, **shape))
    built_in = given(basis=basis, noise=noise, noise_model=noise_model)
    if field:
        warn_unused("with --field", strike=strike, **shape)
    if files.circuit:
        warn_unused("with --circuit", code=code, cycles=cycles, **built_in)
    elif noise is None:
        warn_unused("without --noise", noise_model=noise_model)
    hardware = files.hardware_values()
    model = files.load(code or "surface7", 100 if cycles is None else cycles, hardware, **built_in)
    circuit = _standalone_text(model, files, hardware)
    truth = Field.load(field) if field else Ensemble(settings).field(0, model, whole_chip=True)
    pieces, done = sample_pieces(model, truth, shots, seed), 0
    with (
        output_directory(out),
        shot_writer(paths[3], "01", "observables") as write_observables,
        shot_writer(paths[2], out_format, "detectors") as write_detections,
        progress_bar("shots sampled", shots) as progress,
    ):
        for detections, observables in pieces:
            write_detections(detections)
            write_observables(observables)
            progress(done := done + len(detections), shots)
        write_text(paths[0], circuit)
        (truth or Field([[0.0]], t_us=[0], xy_mm=[[0, 0]])).save(paths[1])
    print("wrote", *paths)


def _standalone_text(model: "FaultModel", files: ModelFiles, hardware: dict[str, Any]) -> str:
    from qptorch.circuits.model.fault_model import faults_of
    from qptorch.circuits.parsing import standalone

    faults = faults_of(model)
    if (circuit := faults.circuit) is None or faults.schedule is None:
        raise InputError("sampling needs a circuit; give --circuit beside --dem")
    values = standalone.stored_values(circuit)
    circuit = standalone.with_values(circuit, {})
    if "errors" in hardware:  # all but its times are in the circuit's noise
        values |= {standalone.HAS_ERRORS: 1, **hardware["errors"].get("times", {})}
    values |= {name: value for key, table in hardware.items() if key != "errors" for name, value in table.items()}
    if files.dem:
        circuit = standalone.with_error_model(circuit, faults.effects, faults.background)
    if (files.positions or (files.circuit and files.pitch_mm)) and not faults.schedule.unplaced:
        circuit = standalone.with_positions(circuit, faults.schedule.qubits, faults.schedule.xy_mm)
        values |= given(pitch_mm=files.pitch_mm)
    return standalone.exact_text(standalone.with_values(circuit, values)) + "\n"
