"""A user's file: a sensor, a solver and one of sinter's decoders, written against the public names alone."""

import ldpc
import numpy as np
import sinter
import torch

import qptorch


class DriftSensor(qptorch.Sensor):
    """Scales all priors by a running mean of the detections over their usual number."""

    def __init__(self, model, memory=0.5, gain=1.0):
        self.background, self.memory, self.gain = model.priors(parity=True).float(), memory, gain
        self.usual = model.check_matrix @ self.background

    def start(self, shots, device):
        self.level = torch.ones(shots, 1)

    def priors(self, view):
        seen = view.detections.cpu().sum(1, keepdim=True) / self.usual[view.detectors].sum()
        self.level = self.memory * self.level + (1 - self.memory) * seen
        return (self.background[view.mechanisms] * self.level.clamp(min=1) ** self.gain).clamp(max=0.4)


class LdpcSolver(qptorch.WindowSolver):
    def __init__(self, model=None, iterations=20):
        self.iterations = iterations

    def compile(self, problem):
        options = {"max_iter": self.iterations, "bp_method": "product_sum", "osd_method": "osd0"}
        decoder = ldpc.BpOsdDecoder(problem.check_matrix, error_rate=0.1, **options)

        def solve(syndromes, priors):
            corrections = []
            for syndrome, own in zip(syndromes.numpy(), priors.expand(len(syndromes), -1).numpy(), strict=True):
                decoder.update_channel_probs(own.astype(float))
                corrections.append(decoder.decode(syndrome.astype(np.uint8)))
            return np.array(corrections)

        return solve


class SeesPadding(sinter.Decoder, sinter.CompiledDecoder):
    """Predicts the bit after the last detector."""

    def compile_decoder_for_dem(self, *, dem):
        self.detectors = dem.num_detectors
        return self

    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data):
        return bit_packed_detection_event_data[:, -1:] >> self.detectors % 8 & 1


def sinter_decoders():
    return {"padding": SeesPadding()}


qptorch.register_sensor("drift", DriftSensor)
qptorch.register_solver("ldpc", LdpcSolver)
