import numpy as np
import pytest
import scipy.integrate

import qptorch
from qptorch import FaultModel, InputError, muon_strike
from qptorch.circuits.parsing.standalone import with_positions
from qptorch.physics.chip import evolve
from qptorch.studies.ensembles import Ensemble, StrikeSettings

CIRCUIT = qptorch.surface_code(3, cycles=6)
NARROW = {"xy_mm": (0, 0), "energy_kev": 200, "spread_mm": 2}


def peaks(**chip):
    return muon_strike(1, duration_us=400, chip=chip, **NARROW).density.max((1, 2)) - 1e-8


@pytest.mark.parametrize("strikes", [{"count": 3}, {"importance": True}], ids=str)
@pytest.mark.parametrize("whole_chip", [False, True])
def test_a_shifted_layout_meets_the_same_muons(strikes, whole_chip):
    centred = FaultModel.from_stim_circuit(CIRCUIT)
    shifted = FaultModel.from_stim_circuit(with_positions(CIRCUIT, list(range(17)), centred.xy_mm + np.array([30, -7])))
    ensemble = Ensemble(StrikeSettings(**strikes))
    for index in range(3):
        here, there = (ensemble.field(index, x, whole_chip).at(x.t_us, x.xy_mm) for x in (centred, shifted))
        np.testing.assert_allclose(here, there, rtol=1e-4)
    assert shifted.chip["chip_mm"] == 40 and muon_strike(0).x_mm.mean() == 0


def test_a_chip_that_misses_its_qubits_is_refused():
    with pytest.raises(InputError, match="need a chip of"):
        muon_strike(0, chip=FaultModel.from_stim_circuit(CIRCUIT, chip={"chip_mm": 20, "centre_x_mm": 9}).chip)


def test_a_larger_gap_gives_fewer_quasiparticles_and_fewer_faults():
    assert peaks(gap_uev=382, recombination_per_us=0) == pytest.approx(peaks(recombination_per_us=0) / 2)
    models = (FaultModel.from_stim_circuit(CIRCUIT, transmon={"gap_uev": gap}) for gap in (191, 400))
    usual, larger = (x.priors(muon_strike(1, chip=x.chip, **NARROW)).sum() for x in models)
    assert larger < 0.8 * usual


@pytest.mark.parametrize(("trapping", "recombination"), [(0, 100), (0.3, 0), (0.01, 1000), (0, 0)])
def test_any_rates_solve_the_equation(trapping, recombination):
    injection = np.zeros((60, 1))
    injection[0] = 5e-5
    density = evolve(injection, trapping, recombination)[1:, 0] - 1e-8
    slope = lambda t, x: -recombination * x**2 - trapping * x  # noqa: E731
    exact = scipy.integrate.solve_ivp(slope, (0, 58), density[:1], t_eval=range(59), rtol=1e-9, atol=1e-18)
    assert density == pytest.approx(exact.y[0], rel=1e-4, abs=1e-15)


def test_gap_engineering_trades_relaxation_for_a_slow_phase_burst():
    field = muon_strike(1, duration_us=400, chip={"gap_engineering": 5}, **NARROW)
    assert field.density.max((1, 2)) - 1e-8 == pytest.approx(peaks() / 5, abs=1e-15)
    flips, all_quasiparticles = field.noise["dephasing"].max((1, 2)), peaks(trapping_per_us=0)
    assert flips == pytest.approx(np.sin(np.pi * 5000 * all_quasiparticles * 0.2) ** 2)
    assert flips[200] > 0.2 * flips.max() and peaks()[200] < 1e-3 * peaks().max()
