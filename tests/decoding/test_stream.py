import pytest
import torch
from problems import struck

import qptorch
from qptorch import Decoder, InputError
from qptorch.circuits.model.fault_model import faults_of


def push_all(decoder, detections):
    stream = decoder.stream(len(detections))
    return stream, [stream.push(detections[:, stream.next_detectors]) for _ in range(decoder.model.num_cycles)]


@pytest.mark.parametrize("name", ["adaptive-stream", "ekf", "em-window"])
def test_a_stream_equals_the_batch_and_commits_nothing_that_depends_on_later_data(name, device):
    model, _, detections, _ = struck("surface3", 50, 6, onset_us=12)
    decoder = Decoder(model, name, device=device)
    stream, updates = push_all(decoder, detections)
    assert torch.equal(updates[-1].predictions.cpu(), decoder.decode_batch(detections))
    with pytest.raises(InputError, match="all 50 cycles"):
        stream.push(detections[:, :8])

    other = detections.clone()
    other[:, faults_of(model).detector_cycles >= 30] = False
    early, changed = (
        [commit for update in run[:30] for commit in update.commits] for run in (updates, push_all(decoder, other)[1])
    )
    assert any(commit.corrections.any() for commit in early)
    for ours, theirs in zip(early, changed, strict=True):
        assert torch.equal(ours.corrections, theirs.corrections) and torch.equal(ours.density, theirs.density)


def test_delay_is_at_most_twenty_cycles_and_ten_when_quiet():
    model, _, detections, _ = struck("surface3", 50, 6, onset_us=12)
    mixed = torch.cat([detections, qptorch.sample(model, shots=4, seed=0).detections])
    stream, updates = push_all(Decoder(model, "adaptive-stream"), mixed)
    delays = torch.stack([cycle + 2 - update.committed_cycles for cycle, update in enumerate(updates)]).amax(0)
    assert delays.tolist() == [20] * 6 + [10] * 4
    assert stream._loop._residual.values.shape[1] == 0 and stream._loop._history.values.shape[1] < model.num_detectors
