"""Each call would take many seconds. What it does after Ctrl-C is counted in CPU time, which load cannot stretch."""

import os
import signal
import threading
import time

import numpy as np
import pytest
from problems import model_of, needs_native, noisy_circuit

import qptorch


def decoding(name, threads=1, **options):
    model = model_of("surface5", 30)
    decoder = qptorch.Decoder(model, name, threads=threads, **options)
    if name == "static":  # so that the signal finds it in C++
        decoder.decode_batch(np.zeros((1, model.num_detectors), bool))
    shots = qptorch.sample(model, qptorch.muon_strike(1, xy_mm=(1, -1), spread_mm=4), shots=200, seed=0).detections
    return lambda: decoder.decode_batch(shots.repeat(100, 1))


ENDLESS_SEARCH = {"base": "deep", "trials": 100_000, "margin": 1e9, "doubt": 100}
CALLS = {
    "one search": lambda: decoding("static", solver=ENDLESS_SEARCH),
    "searches on two threads": lambda: decoding("static", 2, solver=ENDLESS_SEARCH),
    "quiet windows": lambda: decoding("static", 2, solver=ENDLESS_SEARCH, window=12),
    "BP": lambda: decoding("uniform", 2, solver={"iterations": 1_000_000}, window="all"),
    "em": lambda: decoding("em", 2, sensor={"steps": 10_000}),
    "ekf": lambda: decoding("ekf", 2),
    "adaptive": lambda: decoding("adaptive", 2),
    "sample": lambda: lambda: qptorch.sample(noisy_circuit(distance=5, p=0.1), shots=5_000_000),
    "failure_rate": lambda: lambda: qptorch.failure_rate(noisy_circuit(distance=7, p=1e-3), "static", threads=2),
}


@needs_native
@pytest.mark.parametrize("name", CALLS)
def test_ctrl_c_stops_the_call_and_its_threads(name):
    call, sent = CALLS[name](), []

    def interrupt():
        sent.append(time.process_time())
        os.kill(os.getpid(), signal.SIGINT)

    earlier, threads = signal.signal(signal.SIGINT, signal.default_int_handler), threading.active_count()
    timer = threading.Timer(0.4, interrupt)
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            call()
    finally:
        timer.cancel()
        timer.join()
        signal.signal(signal.SIGINT, earlier)
    deadline = time.monotonic() + 30
    # A thread that was just being started is unknown to its pool, which cannot wait for it. Its time counts too.
    while threading.active_count() > threads and time.process_time() - sent[0] < 4 and time.monotonic() < deadline:
        time.sleep(0.01)
    assert time.process_time() - sent[0] < 4 and threading.active_count() == threads
