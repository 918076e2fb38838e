"""The decoders that a benchmark times. Each gets the same shots and the same priors."""

import dataclasses
import functools
import types
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import stim
import torch

from qptorch.base.caching import cached_property
from qptorch.base.errors import InputError
from qptorch.base.tensors import checked_device, one_torch_thread
from qptorch.circuits.model.fault_model import FaultModel, faults_of
from qptorch.circuits.shots.sampling import error_model_of
from qptorch.decoding.decoder import Decoder
from qptorch.physics.field import Field
from qptorch.solvers.graph import TannerGraph
from qptorch.solvers.kernels.portable import llrs_of
from qptorch.solvers.ldpc_osd import MAX_TABLE_BYTES, ldpc_decoder, table_bytes

Predict = Callable[[np.ndarray], np.ndarray]  # detections to observable flips
_BP = {"max_iter": 20, "bp_method": "product_sum"}
_TESSERACT_DETECTORS = 1500  # it has no time limit, and one long struck shot can take hours


@dataclasses.dataclass
class Ours:
    decoder: Decoder

    def __call__(self, detections: np.ndarray) -> np.ndarray:
        return self.decoder.decode_batch(detections).numpy()


@dataclasses.dataclass
class Problem:
    model: FaultModel
    field: Field | None
    device: str
    threads: int

    @cached_property
    def graph(self) -> TannerGraph:
        return TannerGraph(faults_of(self.model).effects[: self.model.num_detectors])

    def error_model(self, decompose: bool) -> stim.DetectorErrorModel:
        if self.field and self.field.noise:
            raise InputError("it takes a Stim circuit, which holds only the density of this field")
        return error_model_of(self.model, self.field, decompose)

    def peer_bytes(self, name: str) -> int:
        """Roughly what one process of a peer takes."""
        return (1 << 29) + 400 * self.graph.edges + table_bytes(self.graph) * (name == "ldpc-bposd")

    def ours(self, name: str = "genie", **options: Any) -> Ours:
        if name == "genie" and self.field is None:
            name, options = "static", {"solver": "paper", **options}
        field = self.field if name == "genie" else None
        return Ours(Decoder(self.model, name, field=field, device=self.device, threads=self.threads, **options))

    def ldpc(self, kind: str) -> Predict:
        import ldpc
        from ldpc.bplsd_decoder import BpLsdDecoder

        matrix = scipy.sparse.csr_matrix(self.graph.matrix, dtype=np.uint8)
        if kind == "osd" and table_bytes(self.graph) > MAX_TABLE_BYTES * 2:
            raise InputError(f"its candidate table would take {table_bytes(self.graph) / 2**30:.0f} GB")
        if kind == "osd":
            decoder = ldpc_decoder(self.graph, "osd_cs", 10, **_BP)
        elif kind == "lsd":
            decoder = BpLsdDecoder(matrix, error_rate=0.1, **_BP)
        else:
            decoder = ldpc.BpDecoder(matrix, error_rate=0.1, input_vector_type="syndrome", **_BP)
        decoder.update_channel_probs(self.model.priors(self.field).numpy().clip(1e-30, 1 - 1e-7))
        observables = faults_of(self.model).effects[self.model.num_detectors :].astype(int)
        return lambda shots: np.array([observables @ decoder.decode(shot.astype(np.uint8)) % 2 for shot in shots])

    def pymatching(self, correlated: bool) -> Predict:
        import pymatching

        matching = pymatching.Matching.from_detector_error_model(self.error_model(True), enable_correlations=correlated)
        return functools.partial(matching.decode_batch, enable_correlations=correlated)

    def tesseract(self) -> Predict:
        from tesseract_decoder import tesseract

        if self.model.num_detectors > _TESSERACT_DETECTORS:
            raise InputError(f"it runs here on {_TESSERACT_DETECTORS} detectors at most; use fewer cycles")
        decoder = tesseract.TesseractConfig(dem=self.error_model(False), det_beam=10).compile_decoder()
        return lambda shots: np.array([decoder.decode(shot) for shot in shots])

    def syndrilla(self) -> Predict:
        """Sum-product BP, then OSD-0, the only order that it has."""
        from loguru import logger
        from syndrilla.decoder import create_decoder
        from syndrilla.matrix.matrix import MatrixBundle, dense_to_index_format

        logger.disable("")  # it logs every step, under names of its own making
        device = checked_device(self.device)
        index = dense_to_index_format(scipy.sparse.csr_matrix(self.graph.matrix, dtype=np.uint8), device)
        config = {
            "algorithm": ["bp_sum_prod", "osd_0"],
            "config": [{"max_iter": 20}, {}],
            "dtype": "float32",
            "rebatch_opt": False,
            "device": {"device_type": device.type, "device_idx": device.index or 0},
        }
        matrix = types.SimpleNamespace(get_index=lambda: index)
        stages = create_decoder(cfg=config, bundle=MatrixBundle(matrix, matrix, None, None))
        ratios = llrs_of(self.model.priors(self.field)).float().to(device)
        observables = faults_of(self.model).effects[self.model.num_detectors :].astype(int)

        def predict(shots: np.ndarray) -> np.ndarray:
            syndromes = torch.from_numpy(shots).float().to(device)
            state = {"synd": syndromes, "llr0": ratios.repeat(len(shots), 1), "H_matrix": index[3]}
            with one_torch_thread():
                for stage in stages:
                    state = stage(state)
            return (observables @ state["e_v"].cpu().numpy().T).T % 2

        return predict


# Each of ours has a peer that does the same job, or none.
OURS: dict[str, tuple[Callable[[Problem], Ours], str | None]] = {
    "bp": (lambda problem: problem.ours(solver={"base": "paper", "post": "none"}), "ldpc-bp"),
    "bposd": (lambda problem: problem.ours(), "ldpc-bposd"),
    "strong": (lambda problem: problem.ours(solver="strong"), None),
    "tiered": (lambda problem: problem.ours(solver="tiered"), None),
    "deep": (lambda problem: problem.ours(solver="deep"), None),
}
PEERS: dict[str, Callable[[Problem], Predict]] = {
    "ldpc-bp": lambda problem: problem.ldpc("bp"),
    "ldpc-bposd": lambda problem: problem.ldpc("osd"),
    "ldpc-bplsd": lambda problem: problem.ldpc("lsd"),
    "pymatching": lambda problem: problem.pymatching(False),
    "pymatching-correlated": lambda problem: problem.pymatching(True),
    "tesseract": Problem.tesseract,
    "syndrilla": Problem.syndrilla,
}
FIRST_BATCH = {"syndrilla": 32}  # it is made for batches; the others start with one shot
