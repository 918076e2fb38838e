"""The files in which `qptorch decode` reports what it sensed."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from qptorch.base.errors import InputError
from qptorch.decoding.decoder import Decoder, pipeline_of
from qptorch.decoding.result import Result
from qptorch.files.arrays import growing_archive
from qptorch.files.atomic import atomic_output
from qptorch.files.tables import csv_text
from qptorch.files.versions import FORMAT_VERSIONS
from qptorch.physics.coherence import QUIET_DENSITY
from qptorch.sensors.diagnostics import Burst


class Recorder:
    def __init__(
        self,
        stack: contextlib.ExitStack,
        decoder: Decoder,
        field: Path | None,
        bursts: Path | None,
        picture: Path | None,
    ) -> None:
        self.decoder, self.shots, self.picture, model = decoder, 0, picture, decoder.model
        self.add_density = self.table = None
        if not (field or bursts or picture):
            return
        if not pipeline_of(decoder).sensor.estimates:
            raise InputError(f"`{decoder.config['decoder']}` estimates no density; use a decoder that senses")
        self.strongest = np.full((model.num_cycles, len(model.xy_mm)), QUIET_DENSITY), "no shot"
        if field:
            axes = {"t_us": model.t_us, "xy_mm": model.xy_mm, "format_version": FORMAT_VERSIONS["field"]}
            self.add_density = stack.enter_context(growing_archive(field, "density", self.strongest[0].shape, axes))
        if bursts:
            pipeline_of(decoder).require_alarm()
            self.table = stack.enter_context(atomic_output(bursts))
            self.table.write(csv_text([["shot", *Burst._fields, "format_version"]]).encode())
        if picture:
            from qptorch.plots.canvas import check_picture_path  # matplotlib is slow to import

            check_picture_path(picture)

    def __call__(self, chunk: Result) -> None:
        if chunk.density is None:
            return
        density = chunk.density.numpy()
        if self.add_density:
            self.add_density(density)
        if self.table:
            rows = (
                [
                    shot,
                    int(struck),
                    *("" if math.isnan(x) else float(f"{x:.5g}") for x in numbers),
                    FORMAT_VERSIONS["report"],
                ]
                for shot, (struck, *numbers) in enumerate(self.decoder.bursts(chunk), self.shots)
            )
            self.table.write(csv_text(rows).encode())
        best = int(density.sum((1, 2)).argmax())
        if not self.shots or density[best].sum() > self.strongest[0].sum():
            self.strongest = density[best].copy(), f"shot {self.shots + best}"
        self.shots += len(density)

    def finish(self) -> None:
        if self.picture:
            from qptorch.plots.fields import plot_densities

            model, (density, name) = self.decoder.model, self.strongest
            plot_densities({name: density}, model.t_us, model.xy_mm, self.picture)


@contextlib.contextmanager
def sensing_outputs(decoder: Decoder, *paths: Path | None) -> Iterator[Recorder]:
    with contextlib.ExitStack() as stack:
        yield Recorder(stack, decoder, *paths)
