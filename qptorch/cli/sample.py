"""qptorch sample"""

from pathlib import Path

from qptorch.base.errors import InputError
from qptorch.circuits.codes import named_code
from qptorch.circuits.fault_model import FaultModel, faults_of
from qptorch.circuits.sampling import sample_pieces
from qptorch.cli.console import progress_bar
from qptorch.cli.models import NO_FILES, ModelFiles
from qptorch.files.atomic import refuse_overwrites, write_text
from qptorch.files.shots import ShotFormat, shot_writer
from qptorch.physics.field import Field
from qptorch.studies.ensembles import Ensemble, Kind, StrikeSettings


def sample(
    *,
    out: Path,
    code: str = "surface7",
    cycles: int = 100,
    basis: str = "Z",
    files: ModelFiles = NO_FILES,
    strike: Kind = "muon",
    field: Path | None = None,
    onset_us: float | None = None,
    xy_mm: tuple[float, float] | None = None,
    energy_kev: float | None = None,
    spread_mm: float | None = None,
    shots: int = 1024,
    seed: int = 0,
    out_format: ShotFormat = "b8",
) -> None:
    """Write a circuit, a strike's field and shots under it.

    Args:
        out: A directory for circuit.stim, field.npz, detections.FORMAT and observables.01.
        code: surfaceN for an odd distance N, bb72 or bb144. --circuit replaces it.
        strike: A surrogate muon, a synthetic shape, or none.
        field: A field file, in place of --strike.
        onset_us: When the muon arrives.
        xy_mm: Where the muon crosses the chip. The seed draws it otherwise.
        energy_kev: What the muon deposits. The seed draws it otherwise.
        spread_mm: How far its phonons spread. The seed draws it otherwise.
        seed: Draws the strike and the shots.
    """
    paths = [out / name for name in ("circuit.stim", "field.npz", f"detections.{out_format}", "observables.01")]
    refuse_overwrites([*files.paths(), field], [*paths])
    if strike == "files":
        raise InputError("give a field file with --field")
    muon = {"onset_us": onset_us, "xy_mm": xy_mm, "energy_kev": energy_kev, "spread_mm": spread_mm}
    given = {"kind": strike, "seed": seed, **muon}
    settings = StrikeSettings.parse({name: value for name, value in given.items() if value is not None})
    model = files.load() if any(files.paths()) else FaultModel.from_stim_circuit(named_code(code, cycles, basis))
    truth = Field.load(field) if field else Ensemble(settings).field(0, model)
    pieces, done = sample_pieces(model, truth, shots, seed), 0
    out.mkdir(parents=True, exist_ok=True)
    with (
        shot_writer(paths[3], "01", "observables") as write_observables,
        shot_writer(paths[2], out_format, "detectors") as write_detections,
        progress_bar("shots sampled") as progress,
    ):
        for detections, observables in pieces:
            write_detections(detections)
            write_observables(observables)
            progress(done := done + len(detections), shots)
    write_text(paths[0], f"{faults_of(model).circuit}\n")
    truth.save(paths[1])
    print("wrote", *paths)
