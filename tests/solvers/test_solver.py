import ldpc
import numpy as np
import pytest
import scipy.sparse
import torch
from problems import all_errors, failures, needs_native, noisy_circuit, random_code, struck

import qptorch
from qptorch import InputError, Solver
from qptorch.base import native
from qptorch.solvers.ensemble import joined
from qptorch.solvers.graph import TannerGraph
from qptorch.solvers.kernels.cpp import NativeKernels
from qptorch.solvers.kernels.cpp_sectors import NativeTiers
from qptorch.solvers.matrices import Matrices

BACKENDS = ["torch", *["native"][: len(native.instruction_sets())]]
SOLVERS = ["paper", "strong", "tiered", {"post": "osd0"}, {"post": "osd_e", "osd_order": 5}, {"rule": "min-sum"}]


@needs_native
@pytest.mark.parametrize(("method", "order"), [("osd0", 0), ("osd_e", 6), ("osd_cs", 10)])
@pytest.mark.parametrize("seed", range(4))
def test_osd_gives_ldpcs_corrections_on_every_instruction_set(method, order, seed):
    matrix, priors, syndromes = random_code(seed, 30, 90, density=0.08)
    matrix[-1], syndromes[:, -1] = matrix[0] ^ matrix[1], syndromes[:, 0] ^ syndromes[:, 1]
    compared = 0
    for channel, syndrome in zip(priors.numpy(), syndromes.numpy(), strict=True):
        theirs = ldpc.BpOsdDecoder(
            matrix, error_channel=channel.tolist(), max_iter=2, bp_method="ps", osd_method=method, osd_order=order
        )
        expected = theirs.decode(syndrome.astype(np.uint8))
        for name in () if theirs.converge else native.instruction_sets():
            inputs = syndrome[None], np.float32([theirs.log_prob_ratios]), -np.log(channel[None])
            ours, _ = NativeKernels(TannerGraph(matrix), native.load(name)).osd(*inputs, method, order, 0)
            np.testing.assert_array_equal(ours[0], expected)
            compared += 1
    assert compared > 10


@needs_native
def test_native_and_portable_paths_agree_on_a_circuit():
    model, field, detections, _ = struck()
    fast, portable = (
        qptorch.Decoder(model, "genie", field=field, backend=name).decode_detailed(detections)
        for name in BACKENDS[::-1]
    )
    costs = -model.priors(field).log()
    tied = torch.isclose(fast.corrections.double() @ costs, portable.corrections.double() @ costs)
    assert tied.float().mean() >= 0.95 and not fast.converged.all()


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("solver", SOLVERS, ids=str)
def test_corrections_give_their_syndromes_on_awkward_codes(backend, solver):
    for seed, (checks, variables) in enumerate([(1, 1), (3, 2), (4, 5), (8, 9), (12, 40), (0, 3), (3, 0)]):
        matrix, priors, syndromes = random_code(seed, checks, variables, shots=1 + 5 * seed, density=0.3)
        priors[:, ::3] = torch.tensor([0, 0.5, 1, 0.8])[seed % 4]
        corrections = Solver(matrix, solver=solver, backend=backend).decode_batch(syndromes, priors)
        np.testing.assert_array_equal(corrections.numpy().astype(int) @ matrix.T % 2, syndromes)


@pytest.mark.parametrize("backend", BACKENDS)
def test_exhaustive_osd_past_its_largest_order_finds_the_brute_force_optimum(backend):
    matrix, priors, syndromes = random_code(7, 5, 11, density=0.4)
    solver = Solver(matrix, solver={"post": "osd_e", "osd_order": 15, "iterations": 1}, backend=backend)
    solution, errors = solver.decode_detailed(syndromes, priors), all_errors(11)
    assert not solution.converged.all()
    for shot in (~solution.converged).nonzero()[:, 0]:
        costs = -np.log(priors[shot].numpy())
        best = (errors @ costs)[(errors @ matrix.T % 2 == syndromes[shot].numpy()).all(1)].min()
        assert solution.corrections[shot].numpy() @ costs == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("form", ["csr_array", "csc_matrix", "coo_array", "lil_matrix", "dok_array", "bsr_matrix"])
def test_every_kind_of_matrix_is_accepted(form, device):
    matrix, priors, syndromes = random_code(4)
    expected = Solver(matrix, device=device).decode_batch(syndromes, priors)
    tensor = torch.from_numpy(matrix)
    for other in (getattr(scipy.sparse, form)(matrix.astype(bool)), tensor, tensor.to_sparse(), matrix.tolist()):
        assert torch.equal(Solver(other, device=device).decode_batch(syndromes, priors), expected)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_zero_syndrome_after_another_is_not_stale_and_bp_alone_runs(backend):
    matrix, priors, syndromes = random_code(5)
    solver = Solver(matrix, solver={"post": "none"}, backend=backend)
    solution = solver.decode_detailed(syndromes, priors)
    assert torch.equal(solution.converged, solution.explained) and not solution.explained.all()
    quiet = solver.decode_detailed(torch.zeros_like(syndromes), 0.05)
    assert not quiet.corrections.any() and (quiet.llrs > 0).all()
    assert solver.decode_batch(syndromes[:0], 0.1).shape == (0, 30)


@pytest.mark.parametrize("backend", BACKENDS)
def test_bad_input_is_named(backend):
    solver = Solver([[1, 1], [1, 1]], backend=backend)
    with pytest.raises(InputError, match="explains shot 1"):
        solver.decode_batch([[1, 1], [1, 0]], 0.1)
    with pytest.raises(InputError, match="NaN"):
        solver.decode_batch([[1, 1]], [0.1, np.nan])
    with pytest.raises(InputError, match="did you mean 'iterations'"):
        Solver([[1]], solver={"iteration": 3})


@needs_native
def test_more_trials_never_cost_more():
    model, field, detections, _ = struck("bb72", 6, peak=6e-5, width_mm=5)
    priors = model.priors(field)
    one, six = (
        Solver(model.check_matrix, solver={"base": "strong", "trials": trials})
        .decode_batch(detections, priors)
        .double()
        @ (1 / priors - 1).log()
        for trials in (1, 6)
    )
    assert (six <= one + 1e-3).all() and (six < one - 0.1).any()


@needs_native
@pytest.mark.parametrize(("votes", "dearer_by", "flipped"), [(5, 0.5, True), (2, 0.5, False), (5, 5.0, False)])
def test_a_majority_of_trials_flips_an_observable_if_that_costs_little(votes, dearer_by, flipped):
    graph, costs = TannerGraph(np.ones((1, 2))), np.float32([[3, 3 + dearer_by]])
    trials = [np.array([int(0 < trial <= votes)]) for trial in range(7)]
    assert joined(graph, trials, costs, 1).tolist() == [[True, False]]
    elected = NativeTiers(Matrices(graph.matrix, [[0, 1]]).whole, native.kernels()).synthesise(trials, costs, 1)
    assert elected.tolist() == [[not flipped, flipped]]


def test_belief_matching_beats_plain_pymatching_and_refuses_a_bicycle_code():
    import pymatching

    circuit = noisy_circuit(distance=5, rounds=3, p=0.012)
    detections, observables = circuit.compile_detector_sampler(seed=1).sample(5000, separate_observables=True)
    plain = pymatching.Matching.from_stim_circuit(circuit).decode_batch(detections)
    ours = qptorch.Decoder(circuit, "static", solver={"post": "matching", "trials": 1})
    assert failures(ours, detections, torch.from_numpy(observables)) < (plain != observables).sum()
    model, _, detections, _ = struck("bb72", 4)
    with pytest.raises(InputError, match="split into edges"):
        qptorch.Decoder(model, "static", solver={"post": "matching"}).decode_batch(detections)
