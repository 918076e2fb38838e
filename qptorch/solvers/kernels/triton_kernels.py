"""The Triton kernel of BP. A program owns one shot, and runs its iterations over the tiles of tiles.py.

Nothing is accumulated atomically, so runs repeat exactly. As in native/bp/whole_bp.cpp, beliefs are odds and only
check-to-variable messages are stored. A flooding pass forms a posterior as soon as its last message is new, while the
others are still in the cache.
"""

import math

import triton
import triton.language as tl

from qptorch.base.triton_launch import kernel
from qptorch.solvers.kernels import interface, tiles

MAX_POSTERIOR, MAX_MEAN = tl.constexpr(math.exp(interface.POSTERIOR_LIMIT)), tl.constexpr(interface.MAX_MEAN)
ROWS, EDGES_AT_ONCE = tl.constexpr(tiles.ROWS), tl.constexpr(tiles.EDGES_AT_ONCE)
CLOSED, UNROLLED = tl.constexpr(tiles.CLOSED), tl.constexpr(tiles.MESSAGES_AT_ONCE)
LINE = tl.constexpr(512)  # items at a time, in a pass over a whole array
TINY = tl.constexpr(1e-37)  # keeps the odds of padding away from zero
LAST, MEAN, HIGHEST = tl.constexpr(0), tl.constexpr(1), tl.constexpr(2)  # as in `Summary`


@triton.jit
def _reciprocal(x: tl.tensor) -> tl.tensor:
    """Of a positive number, in two instructions. A division takes several times as many."""
    root = tl.rsqrt(x)
    return root * root


@triton.jit
def _limit(odds: tl.tensor, largest: tl.tensor) -> tl.tensor:
    return tl.minimum(tl.maximum(odds, 1.0 / largest), largest)


@triton.jit
def _odds(probability: tl.tensor) -> tl.tensor:
    return _limit(probability * _reciprocal(tl.maximum(1.0 - probability, 1.0 / MAX_POSTERIOR)), MAX_POSTERIOR)


@triton.jit
def _folded(odds: tl.tensor) -> tl.tensor:
    return tl.minimum(odds, _reciprocal(odds))


@triton.jit
def _slots(edge: tl.tensor, size: tl.tensor, width: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Of that edge of each of a tile's checks, and which of them the tile has."""
    row = tl.arange(0, ROWS)
    return edge * size + row, row < tl.where(edge < width, size, 0)


@triton.jit
def _gather(
    messages: tl.tensor, posteriors: tl.tensor, variables: tl.tensor, size: tl.tensor, width: tl.tensor
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """Replaces each message by the variable's to the check, and sums those up for each check.

    Gives the parity of the likely ones; the two largest folded odds; and the odds that, of all but the largest, an odd
    number go against their decision. The largest is kept apart, as taking it out again would cancel.
    """
    zeros = tl.zeros([ROWS], tl.float32)
    parity, largest, second, odd = zeros > 0, zeros, zeros, zeros
    for first in range(0, width, EDGES_AT_ONCE):
        incoming = ()  # type: tuple
        even = zeros + 1.0
        for offset in tl.static_range(EDGES_AT_ONCE):  # all loads come before any store, so that they overlap
            slot, inside = _slots(first + offset, size, width)
            variable = tl.load(variables + slot, inside, -1)
            posterior = tl.load(posteriors + variable, variable >= 0, 0.0)
            incoming += (posterior * _reciprocal(tl.load(messages + slot, variable >= 0, 1.0)),)
        for offset in tl.static_range(EDGES_AT_ONCE):
            odds = incoming[offset]
            slot, inside = _slots(first + offset, size, width)
            tl.store(messages + slot, odds, inside)
            folded = _folded(tl.maximum(odds, TINY))
            lesser, largest = tl.minimum(folded, largest), tl.maximum(folded, largest)
            parity, second = parity ^ (odds > 1.0), tl.maximum(second, lesser)
            even, odd = even + odd * lesser, odd + even * lesser
        odd *= _reciprocal(even)
    return parity, largest, second, odd


@triton.jit
def _update_checks(
    fired: tl.tensor, messages: tl.tensor, posteriors: tl.tensor, checks: tl.tensor, variables: tl.tensor,
    size: tl.tensor, width: tl.tensor, largest_message: tl.tensor, scale: tl.tensor, layered: tl.tensor,
) -> None:  # fmt: skip
    """Renews the messages of a tile's checks. Layered checks share no variable, and write posteriors at once."""
    row = tl.arange(0, ROWS)
    is_fired = tl.load(fired + tl.load(checks + row, row < size, 0)) != 0
    parity, largest, second, rest = _gather(messages, posteriors, variables, size, width)
    to_largest, kept_apart = rest, largest
    if scale > 0:  # min-sum
        to_largest = tl.exp(scale * tl.log(tl.maximum(second, 1.0 / MAX_POSTERIOR)))
        kept_apart, rest = tl.exp(scale * tl.log(tl.maximum(largest, 1.0 / MAX_POSTERIOR))), 0.0 * rest
    for first in range(0, width, EDGES_AT_ONCE):
        incoming = ()  # type: tuple
        owners = ()  # type: tuple
        for offset in tl.static_range(EDGES_AT_ONCE):
            slot, inside = _slots(first + offset, size, width)
            incoming += (tl.load(messages + slot, inside, 0.0),)
            owners += (tl.load(variables + slot, _slots(first + offset, size, width * layered)[1], -1),)
        for offset in tl.static_range(EDGES_AT_ONCE):
            odds, variable = incoming[offset], owners[offset]
            folded = _folded(tl.maximum(odds, TINY))
            odd, even = tl.maximum(rest - folded, 0.0), tl.maximum(1.0 - rest * folded, 1e-7)  # without its own
            others = (odd + kept_apart * even) * _reciprocal(even + kept_apart * odd)
            others = _limit(tl.where(folded >= largest, to_largest, others), largest_message)
            message = tl.where(parity ^ is_fired ^ (odds > 1.0), _reciprocal(others), others)
            slot, inside = _slots(first + offset, size, width)
            tl.store(messages + slot, message, inside)
            tl.store(posteriors + variable, _limit(odds * message, MAX_POSTERIOR), variable >= 0)


@triton.jit
def _close_variables(
    priors: tl.tensor, messages: tl.tensor, posteriors: tl.tensor, closed: tl.tensor, leading: tl.tensor,
    starts: tl.tensor, slots_of: tl.tensor, variables: tl.tensor, widest: tl.tensor, first: tl.tensor, end: tl.tensor,
) -> None:  # fmt: skip
    for block in range(first, end, CLOSED):
        place = block + tl.arange(0, CLOSED)
        variable = tl.load(closed + place, place < end, 0)
        odds = _odds(tl.load(priors + variable, place < end, 0.0))
        for offset in tl.static_range(UNROLLED):
            slot = tl.load(leading + (offset * variables + place), place < end, -1)
            odds = _limit(odds * tl.load(messages + slot, slot >= 0, 1.0), MAX_POSTERIOR)
        for step in range(UNROLLED, widest, UNROLLED):
            entry, last = tl.load(starts + place, place < end, 0), tl.load(starts + place + 1, place < end, 0)
            for offset in tl.static_range(UNROLLED):
                slot = tl.load(slots_of + (entry + step + offset), entry + step + offset < last, -1)
                odds = _limit(odds * tl.load(messages + slot, slot >= 0, 1.0), MAX_POSTERIOR)
        tl.store(posteriors + variable, odds, place < end)


@triton.jit
def _summarise(posteriors: tl.tensor, summaries: tl.tensor, count: tl.tensor, summary: tl.tensor) -> None:
    for first in range(0, count, LINE):
        variable = first + tl.arange(0, LINE)
        real = variable < count
        odds, so_far = tl.load(posteriors + variable, real, 0.0), tl.load(summaries + variable, real, 0.0)
        updated = so_far + odds / (1.0 + odds) if summary == MEAN else tl.maximum(so_far, odds)
        tl.store(summaries + variable, updated, real)


@triton.jit
def _missed_block(
    fired: tl.tensor, posteriors: tl.tensor, starts: tl.tensor, variables_of: tl.tensor, checks: tl.tensor,
    block: tl.tensor,
) -> tl.tensor:  # fmt: skip
    """A block of checks that the decisions miss, or -1. It looks first where they missed the last time."""
    blocks, missed = tl.cdiv(checks, ROWS), 0 * block
    left = blocks
    while (left > 0) & (missed == 0):
        check = block * ROWS + tl.arange(0, ROWS)
        first, end = tl.load(starts + check, check < checks, 0), tl.load(starts + check + 1, check < checks, 0)
        flips = tl.zeros([ROWS, EDGES_AT_ONCE], tl.int32)
        for step in range(0, tl.max(end - first), EDGES_AT_ONCE):
            edge = first[:, None] + step + tl.arange(0, EDGES_AT_ONCE)[None, :]
            real = edge < end[:, None]
            flips += (tl.load(posteriors + tl.load(variables_of + edge, real, 0), real, 0.0) > 1.0).to(tl.int32)
        missed = tl.max((tl.sum(flips, 1) + tl.load(fired + check, check < checks, 0)) % 2)
        block, left = (block + 1 - missed) % blocks, left - 1
    return tl.where(missed == 0, -1, block)


@triton.jit
def _report(
    posteriors: tl.tensor, summaries: tl.tensor, llrs: tl.tensor, decisions: tl.tensor, count: tl.tensor,
    summary: tl.tensor, iterations: tl.tensor,
) -> None:  # fmt: skip
    for first in range(0, count, LINE):
        variable = first + tl.arange(0, LINE)
        real = variable < count
        odds = tl.load(posteriors + variable, real, 1.0)
        tl.store(decisions + variable, (odds > 1.0).to(tl.int8), real)
        if summary != LAST:
            odds = tl.load(summaries + variable, real, 1.0)
        if summary == MEAN:
            odds = _odds(tl.minimum(odds / iterations, MAX_MEAN))
        tl.store(llrs + variable, -tl.log(odds), real)


@kernel(threads=tiles.ROWS, registers=72)
def propagate_beliefs(
    fired: tl.tensor, priors: tl.tensor, messages: tl.tensor, posteriors: tl.tensor, summaries: tl.tensor,
    llrs: tl.tensor, decisions: tl.tensor, converged: tl.tensor, limits: tl.tensor, table: tl.tensor, order: tl.tensor,
    slot_variables: tl.tensor, closed: tl.tensor, leading: tl.tensor, closed_starts: tl.tensor, slots_of: tl.tensor,
    starts: tl.tensor, variables_of: tl.tensor, tile_count: tl.tensor, widest_variable: tl.tensor, checks: tl.tensor,
    variables: tl.tensor, slots: tl.tensor, reported: tl.tensor, prior_stride: tl.tensor, largest_prior: tl.tensor,
    layered: tl.tensor, scale: tl.tensor, summary: tl.tensor, stops: tl.tensor, first_iteration: tl.tensor,
    last_iteration: tl.tensor,
) -> None:  # fmt: skip
    """Arrays are [shots, items]. It reports the first so many variables, and a later launch may go on from it."""
    shot = tl.program_id(0).to(tl.int64)
    fired, priors, messages = fired + shot * checks, priors + shot * prior_stride, messages + shot * slots
    posteriors, summaries = posteriors + shot * variables, summaries + shot * reported
    missed = -tl.load(converged + shot).to(tl.int32)  # as `_missed_block` gives it
    if first_iteration == 0:
        missed *= 0
        for first in range(0, tl.maximum(slots, variables), LINE):
            item = first + tl.arange(0, LINE)
            odds = _limit(_odds(tl.load(priors + item, item < variables, 0.0)), largest_prior)
            tl.store(posteriors + item, odds, item < variables)
            tl.store(messages + item, 1.0, item < slots)
            if summary != LAST:
                tl.store(summaries + item, 0.0, item < reported)
    tl.debug_barrier()

    iteration = first_iteration
    while (iteration < last_iteration) & (missed >= 0):
        for tile in range(tile_count):
            own = table + 6 * tile
            first_check, size, width, slot = tl.load(own), tl.load(own + 1), tl.load(own + 2), tl.load(own + 3)
            first_closed, end, limit = tl.load(own + 4), tl.load(own + 5), tl.load(limits + tile)
            _update_checks(
                fired, messages + slot, posteriors, order + first_check, slot_variables + slot, size, width, limit,
                scale, layered,
            )  # fmt: skip
            tl.debug_barrier()
            if layered == 0:
                _close_variables(
                    priors, messages, posteriors, closed, leading, closed_starts, slots_of, variables, widest_variable,
                    first_closed, end,
                )  # fmt: skip
        tl.debug_barrier()
        if summary != LAST:
            _summarise(posteriors, summaries, reported, summary)
        if stops:
            missed = _missed_block(fired, posteriors, starts, variables_of, checks, missed)
        tl.debug_barrier()
        iteration += 1

    if iteration > first_iteration:
        _report(
            posteriors, summaries, llrs + shot * reported, decisions + shot * reported, reported, summary, iteration
        )
        tl.store(converged + shot, (missed < 0).to(tl.int8))
