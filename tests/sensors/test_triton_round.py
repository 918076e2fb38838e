import pytest
import torch
from problems import struck

from qptorch import nn
from qptorch.circuits.windowing.windows import Windows
from qptorch.sensors.adaptive.network import Carry
from qptorch.sensors.adaptive.network_fit import NetworkFit
from qptorch.sensors.adaptive.site_model import Seen, SiteModel
from qptorch.sensors.adaptive.triton_self_test import round_fault

pytestmark = pytest.mark.triton
DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")


@pytest.mark.parametrize(("rounds", "shots", "is_told"), [(range(1), 35, False), (range(1, 3), 3, True)])
def test_the_fused_round_is_the_torch_one(rounds, shots, is_told, monkeypatch):
    found = SiteModel._found  # BP has its own tests, and is slow in the interpreter
    monkeypatch.setattr(SiteModel, "_found", lambda sites, seen, chances, _: found(sites, seen, chances, "torch"))
    model, _, detections, _ = struck("surface3", 4, shots, onset_us=0, peak=4e-6, width_mm=1.5)
    sites, generator = NetworkFit(Windows(model)).span(0, 4).model.sites, torch.Generator().manual_seed(0)
    told = sites.exposures(torch.rand(shots, model.num_mechanisms, generator=generator) / 200)[:, :shots]
    seen, network = Seen(detections, told if is_told else None).on(DEVICE), nn.BurstNetwork.load().to(DEVICE)
    earlier, results = torch.randn(*Carry.shape(17), shots, generator=generator).to(DEVICE), []
    start = torch.rand(*sites.shape, shots, generator=generator) / 20 * rounds.start
    start[:5], start[5:9, 0], start[9:, :, :, 0] = 0, 0, 0  # closed: whole qubits, blocks, and one shot of the rest
    for backend in ("torch", "triton"):
        carry, rates = Carry(earlier.clone(), 1), start.clone().to(DEVICE)
        with torch.no_grad():
            results.append((sites.refit(network, seen, rates, rounds, backend, carry), carry.values))
    (plain, plain_carry), (fused, fused_carry) = results
    assert 0 < sites.is_open(plain).float().mean() < 1 and plain.max() > 0.01
    assert torch.allclose(fused, plain, rtol=0.05 if DEVICE.type == "cuda" else 1e-3, atol=1e-6)
    assert torch.allclose(fused_carry, plain_carry, atol=1e-3)
    assert torch.allclose(fused_carry, earlier, atol=0.5) == (rounds.start > 0)


def test_a_wrong_round_is_caught_before_it_is_used(monkeypatch):
    assert round_fault.__wrapped__(DEVICE) is None
    monkeypatch.setattr(SiteModel, "_triton", lambda *_: None)
    with pytest.warns(UserWarning, match="falling back to torch"):
        assert "differ" in round_fault.__wrapped__(DEVICE)
