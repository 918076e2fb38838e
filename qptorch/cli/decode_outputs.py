"""The files in which `qptorch decode` reports how sure it is, and what it sensed."""

import contextlib
import math
from pathlib import Path

import numpy as np

from qptorch.base.errors import InputError
from qptorch.circuits.model.fault_model import faults_of
from qptorch.decoding.decoder import Decoder, pipeline_of
from qptorch.decoding.result import Result, mapped
from qptorch.files.arrays import growing_archive
from qptorch.files.atomic import atomic_output
from qptorch.files.tables import csv_text
from qptorch.files.versions import FORMAT_VERSIONS
from qptorch.physics.coherence import QUIET_DENSITY
from qptorch.physics.diagnostics import Burst
from qptorch.physics.kinds import RELAXATION


class Recorder:
    def __init__(
        self,
        stack: contextlib.ExitStack,
        decoder: Decoder,
        confidence: Path | None,
        observable_confidence: Path | None,
        field: Path | None,
        bursts: Path | None,
        picture: Path | None,
    ) -> None:
        self.decoder, self.shots, self.picture, model, pipeline = (
            decoder,
            0,
            picture,
            decoder.model,
            pipeline_of(decoder),
        )
        self.needs_estimates, self.kinds = bool(field or bursts or picture), pipeline.sensor.kinds
        self.strongest: tuple[float, int, Result] | None = None
        self.needs_confidence = bool(confidence or observable_confidence)
        self._require(pipeline.solver.gives_confidence, bool(self.kinds))
        paths = {"confidence": confidence, "observable_confidence": observable_confidence}
        self.confidences = {name: stack.enter_context(atomic_output(path)) for name, path in paths.items() if path}
        self.add_estimates = self.table = None
        if field:
            version = FORMAT_VERSIONS["field"] if self.kinds[1:] else 1
            axes = {"t_us": model.t_us, "xy_mm": model.xy_mm, "format_version": version}
            shape = model.num_cycles, len(model.xy_mm)
            self.add_estimates = stack.enter_context(growing_archive(field, ["density", *self.kinds[1:]], shape, axes))
        if bursts:
            pipeline.require_alarm()
            self.table = stack.enter_context(atomic_output(bursts))
            self.table.write(csv_text([["shot", *Burst._fields, "format_version", "kind", "strength"]]).encode())
        if picture:
            from qptorch.plots.canvas import check_picture_path  # matplotlib is slow to import

            check_picture_path(picture)

    def _require(self, has_confidence: bool, has_density: bool) -> None:
        if self.needs_confidence and not has_confidence:
            raise InputError("--confidence_out needs a solver that gives one; use --solver tiered or deep")
        if self.needs_estimates and not has_density:
            raise InputError(f"`{self.decoder.config['decoder']}` estimates no density; use a decoder that senses")

    def __call__(self, chunk: Result) -> None:
        self._require(chunk.confidence is not None, chunk.density is not None)  # a plug-in shows that only now
        for name, file in self.confidences.items():
            np.savetxt(file, getattr(chunk, name).numpy(), "%.6g")
        if chunk.density is None:
            return
        estimates = [values.numpy() for values in (chunk.density, *chunk.noise.values())]
        if self.add_estimates:
            self.add_estimates(estimates)
        if self.table:
            rows = (
                [
                    shot,
                    int(burst.struck),
                    *map(_cell, burst[1:]),
                    FORMAT_VERSIONS["bursts"],
                    burst.kind,
                    _cell(burst.strength),
                ]
                for shot, burst in enumerate(self.decoder.bursts(chunk), self.shots)
            )
            self.table.write(csv_text(rows).encode())
        if self.picture:
            fault_counts = map(faults_of(self.decoder.model).expected_faults, self.kinds)
            faults = np.sum(
                [
                    (values * expected_faults).sum((1, 2))
                    for values, expected_faults in zip(estimates, fault_counts, strict=True)
                ],
                axis=0,
            )
            best = int(faults.argmax())
            if self.strongest is None or faults[best] > self.strongest[0]:
                self.strongest = faults[best], self.shots + best, mapped(chunk, lambda x: x[best : best + 1].clone())
        self.shots += len(chunk.density)

    def finish(self) -> None:
        if not self.picture:
            return
        from qptorch.plots.fields import plot_densities

        model, title, noise = self.decoder.model, "", {}
        rows = {"no shot": np.full((model.num_cycles, len(model.xy_mm)), QUIET_DENSITY)}
        if self.strongest and (result := self.strongest[2]).density is not None:
            noise = {kind: values[0].numpy() for kind, values in result.noise.items() if values.any()}
            rows, title = {RELAXATION: result.density[0].numpy(), **noise}, f"Shot {self.strongest[1]}"
            if pipeline_of(self.decoder).sensor.has_alarm:
                (burst,) = self.decoder.bursts(result)
                seen = f"{burst.kind} of strength {burst.strength:.2g} at ({burst.x_mm:.1f}, {burst.y_mm:.1f}) mm"
                title = f"{title}: {seen}" if burst.struck else f"No burst in any of {self.shots:,} shots"
                rows = {burst.kind: rows[burst.kind]} | rows if burst.struck else rows
        plot_densities(rows, model.t_us, model.xy_mm, self.picture, noise, title)


def _cell(value: float) -> float | str:
    return "" if math.isnan(value) else float(f"{value:.5g}")
