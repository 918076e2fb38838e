import itertools
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import stim
from ldpc import mod2

from qptorch import Decoder, InputError, css_code
from qptorch.files.matrices import read_check_matrices
from qptorch.studies.stats_file import read_stats


def product_of(first, second):
    """The hypergraph product of two classical codes."""
    (m, n), (p, q) = first.shape, second.shape
    hx = np.hstack([np.kron(first, np.eye(q)), np.kron(np.eye(m), second.T)])
    return hx.astype(int), np.hstack([np.kron(np.eye(n), second), np.kron(first.T, np.eye(p))]).astype(int)


def ring(size):
    return np.eye(size, dtype=int) + np.roll(np.eye(size, dtype=int), 1, 1)


def alist(matrix, padded=True):
    lists = [[np.flatnonzero(row) + 1 for row in each] for each in (matrix.T, matrix)]
    widths = [max(map(len, each)) for each in lists]
    lines = [matrix.shape[::-1], widths, *(map(len, each) for each in lists)]
    lines += [[*x, *[0] * (width - len(x)) * padded] for each, width in zip(lists, widths, strict=True) for x in each]
    return "\n".join(" ".join(map(str, line)) for line in lines)


@pytest.mark.parametrize(("seed", "basis"), list(itertools.product(range(6), "XZ")))
def test_random_codes_give_valid_memories_in_the_fewest_layers(seed, basis):
    rng = np.random.default_rng(seed)
    hx, hz = product_of(*((rng.random((rng.integers(1, 4), 5)) < 0.6).astype(int) for _ in range(2)))
    circuit = css_code(scipy.sparse.csr_array(hx), hz.tolist(), cycles=2, basis=basis, noise=0.001)
    assert circuit.num_observables == hx.shape[1] - mod2.rank(hx) - mod2.rank(hz)
    assert circuit.detector_error_model().num_errors  # Stim refuses a detector or an observable that is random
    layers = [[x.value for x in item.targets_copy()] for item in circuit.flattened() if item.name == "CX"]
    assert all(len(set(layer)) == len(layer) for layer in layers)
    assert len(layers) == 2 * sum(max(each.sum(0).max(), each.sum(1).max()) for each in (hx, hz))
    assert len(set(map(tuple, circuit.get_final_qubit_coordinates().values()))) == circuit.num_qubits


def test_an_observable_is_the_same_logical_qubit_in_both_bases():
    hx, hz = product_of(ring(3), ring(4))
    supports = []
    for basis in "XZ":
        lines = [item for item in css_code(hx, hz, cycles=1, basis=basis) if item.name == "OBSERVABLE_INCLUDE"]
        supports.append([{target.value for target in line.targets_copy()} for line in lines])
    assert [[len(x & z) % 2 for z in supports[1]] for x in supports[0]] == [[1, 0], [0, 1]]


def test_a_surface_code_keeps_its_distance_and_its_neighbours():
    hx, hz = product_of(ring(5)[:4], ring(5)[:4])
    circuit = css_code(hx, hz, cycles=3, noise=0.001)
    assert len(circuit.shortest_graphlike_error()) == 5
    xy = np.array(list(circuit.get_final_qubit_coordinates().values()))
    checks, data = np.nonzero(np.vstack([hx, hz]))
    assert np.linalg.norm(xy[41 + checks] - xy[data], axis=1).mean() < 2 * 2.5
    assert Decoder(circuit).config["decoder"] == "adaptive"


def test_a_repetition_code_with_its_own_positions():
    circuit = css_code([], [[1, 1, 0], [0, 1, 1]], cycles=2, positions=[[0, 0], [2, 0], [4, 0]], noise=0.01)
    assert circuit.get_final_qubit_coordinates()[4] == [3, 0] and len(circuit.shortest_graphlike_error()) == 3


@pytest.mark.parametrize(
    ("hx", "hz", "message"),
    [
        ([[1, 1, 0], [1, 1, 1]], [[1, 1, 0], [0, 1, 1]], r"X check 0 and Z check 1 do not commute.* \[1\]"),
        ([[1, 1]], [[1, 1, 0]], "a column for each"),
        ([[1, 1]], [[1, 1]], "no logical qubit"),
        ([[2, 0]], [[1, 1]], "of 0 and 1"),
    ],
)
def test_bad_checks_are_named(hx, hz, message):
    with pytest.raises(InputError, match=message):
        css_code(hx, hz, cycles=1)


WRITERS = {
    "mtx": lambda path, x: scipy.io.mmwrite(path, scipy.sparse.coo_array(x)),
    "dense.mtx": scipy.io.mmwrite,
    "pattern.mtx": lambda path, x: scipy.io.mmwrite(path, scipy.sparse.coo_array(x), field="pattern"),
    "npz": lambda path, x: scipy.sparse.save_npz(path, scipy.sparse.csr_array(x.astype(bool))),
    "dense.npz": np.savez,
    "alist": lambda path, x: path.write_text(alist(x)),
    "bare.alist": lambda path, x: path.write_text(alist(x, False).replace("\n", " \r\n"), "utf-16"),
    "swapped.alist": lambda path, x: path.write_text(alist(x.T)),
}


@pytest.mark.parametrize("form", WRITERS)
def test_every_kind_of_file_gives_the_same_code(form, tmp_path):
    matrices = product_of(ring(3)[:2], ring(4))
    paths = [tmp_path / f"{form.rpartition('.')[0]}_H{kind}.{form.rpartition('.')[2]}" for kind in "XZ"]
    for path, matrix in zip(paths, matrices, strict=True):
        WRITERS[form](path, matrix)
    assert css_code(*read_check_matrices(paths[0]), cycles=2) == css_code(*matrices, cycles=2)


def test_sweeps_and_sample_take_matrices(cli):
    hx, hz = product_of(ring(3), ring(3))
    np.savez("toric.npz", hx=hx, hz=hz)
    for name, matrix in (("a.alist", hx), ("b.alist", hz)):
        Path(name).write_text(alist(matrix))
    rest = 'cycles = 2\nnoise = 0.01\ndecoders = "static"\nmax_shots = 256\nstrikes = { kind = "none" }'
    Path("c.toml").write_text('codes = ["toric.npz", { hx = "a.alist", hz = "b.alist", name = "ab" }]\n' + rest)
    assert "failures of each observable" in cli("sweep c.toml --out s.csv")
    first, second = read_stats(Path("s.csv"))
    assert first.json_metadata["files_read"] == second.json_metadata["files_read"] and 0 < first.errors < 100
    Path("c.toml").write_text('codes = { hx = "a.alist", hz = "a.alist" }\n' + rest)
    cli("sweep c.toml --out s.csv", fails="a.alist: X check 0 and Z check 1 do not commute")
    cli("sample --code toric.npz --cycles 2 --shots 2 --out run")
    assert stim.Circuit.from_file("run/circuit.stim") == css_code(hx, hz, cycles=2)
