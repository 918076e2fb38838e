"""The Triton kernels of BP. Arrays are [items, shots], so neighbouring threads read neighbouring shots.

A program owns a block of shots at one check or one variable. Nothing is accumulated atomically, so runs repeat
exactly. As in native/bp/whole_bp.cpp, beliefs are odds and only check-to-variable messages are stored. One compiled
variant serves every number of shots, so the self-check runs the code that users do.
"""

import math

import triton
import triton.language as tl

from qptorch.solvers.kernels.interface import POSTERIOR_LIMIT

MAX_POSTERIOR = tl.constexpr(math.exp(POSTERIOR_LIMIT))


@triton.jit
def _limit(odds: tl.tensor, LARGEST: tl.constexpr) -> tl.tensor:
    return tl.minimum(tl.maximum(odds, 1.0 / LARGEST), LARGEST)


@triton.jit
def _either(a: tl.tensor, b: tl.tensor) -> tl.tensor:
    """The odds that exactly one of two events happens. Every term is positive, so nothing cancels."""
    return (a + b) / (1.0 + a * b)


@triton.jit
def _running_shots(running: tl.tensor, shots: tl.tensor, BLOCK: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    shot = tl.program_id(1).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    return shot, tl.load(running + shot, shot < shots, 0) != 0


@triton.jit(do_not_specialize=["shots"])
def update_checks(
    checks: tl.tensor, starts: tl.tensor, variables: tl.tensor, fired: tl.tensor, running: tl.tensor,
    posteriors: tl.tensor, messages: tl.tensor, before: tl.tensor, shots: tl.tensor, scale: tl.tensor,
    largest: tl.tensor, LAYERED: tl.constexpr, MIN_SUM: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Renews the messages of the listed checks. Layered checks share no variable, and write posteriors at once."""
    shot, live = _running_shots(running, shots, BLOCK)
    check = tl.load(checks + tl.program_id(0))
    first, last = tl.load(starts + check), tl.load(starts + check + 1)
    odd = tl.load(fired + check * shots + shot, live, 0) != 0

    # Folded odds are min(odds, 1 / odds). Sum-product joins them by parity; min-sum takes the largest.
    joined = tl.zeros([BLOCK], tl.float32)
    for edge in range(first, last):
        posterior = tl.load(posteriors + tl.load(variables + edge) * shots + shot, live, 1.0)
        previous = tl.load(messages + edge * shots + shot, live, 1.0)
        folded = tl.minimum(posterior, previous) / tl.maximum(posterior, previous)
        odd = odd ^ (posterior > previous)
        tl.store(before + edge * shots + shot, joined, live)
        joined = tl.maximum(joined, folded) if MIN_SUM else _either(joined, folded)
    tl.debug_barrier()

    after = tl.zeros([BLOCK], tl.float32)
    for step in range(first, last):
        edge = first + last - 1 - step
        place = posteriors + tl.load(variables + edge) * shots + shot
        posterior = tl.load(place, live, 1.0)
        previous = tl.load(messages + edge * shots + shot, live, 1.0)
        folded = tl.minimum(posterior, previous) / tl.maximum(posterior, previous)
        earlier = tl.load(before + edge * shots + shot, live, 0.0)
        if MIN_SUM:
            others = tl.exp(scale * tl.log(_limit(tl.maximum(earlier, after), MAX_POSTERIOR)))
            after = tl.maximum(after, folded)
        else:
            others = _either(earlier, after)
            after = _either(after, folded)
        others = tl.minimum(tl.maximum(others, 1.0 / largest), largest)
        message = tl.where(odd ^ (posterior > previous), 1.0 / others, others)
        tl.store(messages + edge * shots + shot, message, live)
        if LAYERED:
            tl.store(place, _limit(posterior * (message / previous), MAX_POSTERIOR), live)


@triton.jit(do_not_specialize=["shots"])
def update_variables(
    starts: tl.tensor, edges: tl.tensor, running: tl.tensor, priors: tl.tensor, messages: tl.tensor,
    posteriors: tl.tensor, summaries: tl.tensor, shots: tl.tensor,
    LAYERED: tl.constexpr, SUMMARY: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Gathers a flooding pass's posteriors, and keeps the summary over iterations."""
    shot, live = _running_shots(running, shots, BLOCK)
    variable = tl.program_id(0).to(tl.int64)
    place = variable * shots + shot
    if LAYERED:
        odds = tl.load(posteriors + place, live, 1.0)
    else:
        odds = tl.load(priors + place, live, 1.0)
        for entry in range(tl.load(starts + variable), tl.load(starts + variable + 1)):
            odds = _limit(odds * tl.load(messages + tl.load(edges + entry) * shots + shot, live, 1.0), MAX_POSTERIOR)
        tl.store(posteriors + place, odds, live)
    if SUMMARY == "mean":
        tl.store(summaries + place, tl.load(summaries + place, live, 0.0) + odds / (1.0 + odds), live)
    if SUMMARY == "highest":
        tl.store(summaries + place, tl.maximum(tl.load(summaries + place, live, 0.0), odds), live)


@triton.jit(do_not_specialize=["shots"])
def mark_unsatisfied(
    starts: tl.tensor, variables: tl.tensor, fired: tl.tensor, running: tl.tensor, posteriors: tl.tensor,
    unsatisfied: tl.tensor, shots: tl.tensor, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Flags the running shots whose decisions miss a check. Programs that race all write the same value."""
    shot, live = _running_shots(running, shots, BLOCK)
    live = live & (tl.load(unsatisfied + shot, live, 1) == 0)  # one missed check is enough
    check = tl.program_id(0).to(tl.int64)
    odd = tl.load(fired + check * shots + shot, live, 0) != 0
    for edge in range(tl.load(starts + check), tl.load(starts + check + 1)):
        odd = odd ^ (tl.load(posteriors + tl.load(variables + edge) * shots + shot, live, 0.0) > 1.0)
    tl.store(unsatisfied + shot, tl.full([BLOCK], 1, tl.int8), live & odd)
