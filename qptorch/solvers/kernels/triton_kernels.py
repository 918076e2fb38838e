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
TILE = tl.constexpr(tiles.TILE_EDGES)
FIRST_POWER, END_POWER = tl.constexpr(tiles.LEAST_WIDTH.bit_length() - 1), tl.constexpr(tiles.TILE_EDGES.bit_length())
CLOSED, UNROLLED = tl.constexpr(256), tl.constexpr(4)  # variables, and messages of each, that are read at once
LAST, MEAN, HIGHEST = tl.constexpr(0), tl.constexpr(1), tl.constexpr(2)  # as in `Summary`


@triton.jit
def _limit(odds: tl.tensor, largest: tl.tensor) -> tl.tensor:
    return tl.minimum(tl.maximum(odds, 1.0 / largest), largest)


@triton.jit
def _odds(probability: tl.tensor) -> tl.tensor:
    return _limit(probability / tl.maximum(1.0 - probability, 1.0 / MAX_POSTERIOR), MAX_POSTERIOR)


@triton.jit
def _atanh(x: tl.tensor) -> tl.tensor:
    """To the last digits near zero, and finite at one."""
    series = x * (1.0 + x * x * (1.0 / 3 + x * x * (1.0 / 5 + x * x * (1.0 / 7))))
    return tl.where(x < 0.125, series, 0.5 * tl.log((1.0 + x) / tl.maximum(1.0 - x, 1e-17)))


@triton.jit
def _tanh(x: tl.tensor) -> tl.tensor:
    series, small = x * (1.0 - x * x * (1.0 / 3 - x * x * (2.0 / 15 - x * x * (17.0 / 315)))), tl.exp(-2.0 * x)
    return tl.where(x < 0.125, series, (1.0 - small) / (1.0 + small))


@triton.jit
def _update_checks(
    fired: tl.tensor, messages: tl.tensor, posteriors: tl.tensor, checks: tl.tensor, count: tl.tensor,
    starts: tl.tensor, variables_of: tl.tensor, largest_message: tl.tensor, scale: tl.tensor, layered: tl.tensor,
    WIDTH: tl.constexpr,
) -> None:  # fmt: skip
    """Renews the messages of `count` checks. Layered checks share no variable, and write posteriors at once."""
    row, column = tl.arange(0, TILE // WIDTH)[:, None], tl.arange(0, WIDTH)[None, :]
    check = tl.load(checks + row, row < count, 0)
    edge = tl.load(starts + check) + column
    real = (row < count) & (edge < tl.load(starts + check + 1))
    variable = tl.load(variables_of + edge, real, 0)
    posterior, previous = tl.load(posteriors + variable, real, 0.0), tl.load(messages + edge, real, 1.0)

    # Folded odds are min(odds, 1 / odds). Sum-product adds their atanh; min-sum takes the largest.
    folded, likely = tl.minimum(posterior, previous) / tl.maximum(posterior, previous), posterior > previous
    odd = (tl.sum(likely.to(tl.int32), 1, keep_dims=True) + tl.load(fired + check)) % 2 == 1
    largest = tl.max(folded, 1, keep_dims=True)
    is_largest = column == tl.min(tl.where(folded == largest, column, WIDTH), 1, keep_dims=True)
    lesser = tl.where(is_largest, 0.0, folded)
    if scale > 0:
        others = tl.where(is_largest, tl.max(lesser, 1, keep_dims=True), largest)
        others = tl.exp(scale * tl.log(tl.maximum(others, 1.0 / MAX_POSTERIOR)))
    else:  # the largest term is kept apart, as taking it from a sum would cancel
        terms = _atanh(lesser)
        others = _tanh(tl.sum(terms, 1, keep_dims=True) - terms + tl.where(is_largest, 0.0, _atanh(largest)))
    others = _limit(others, largest_message)
    message = tl.where(odd != likely, 1.0 / others, others)
    tl.store(messages + edge, message, real)
    if layered:
        tl.store(posteriors + variable, _limit(posterior * (message / previous), MAX_POSTERIOR), real)


@triton.jit
def _close_variables(
    priors: tl.tensor, messages: tl.tensor, posteriors: tl.tensor, closed: tl.tensor, starts: tl.tensor,
    edges_of: tl.tensor, first: tl.tensor, end: tl.tensor,
) -> None:  # fmt: skip
    for block in range(first, end, CLOSED):
        place = block + tl.arange(0, CLOSED)
        variable = tl.load(closed + place, place < end, 0)
        entry, last = tl.load(starts + place, place < end, 0), tl.load(starts + place + 1, place < end, 0)
        odds = _odds(tl.load(priors + variable, place < end, 0.0))
        for step in range(0, tl.max(last - entry), UNROLLED):
            for offset in tl.static_range(UNROLLED):
                real = entry + step + offset < last
                edge = tl.load(edges_of + entry + step + offset, real, 0)
                odds = _limit(odds * tl.load(messages + edge, real, 1.0), MAX_POSTERIOR)
        tl.store(posteriors + variable, odds, place < end)


@triton.jit
def _summarise(posteriors: tl.tensor, summaries: tl.tensor, count: tl.tensor, summary: tl.tensor) -> None:
    for first in range(0, count, TILE):
        variable = first + tl.arange(0, TILE)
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
    ROWS: tl.constexpr = TILE // 16
    blocks, missed = tl.cdiv(checks, ROWS), 0 * block
    left = blocks
    while (left > 0) & (missed == 0):
        check = block * ROWS + tl.arange(0, ROWS)
        first, end = tl.load(starts + check, check < checks, 0), tl.load(starts + check + 1, check < checks, 0)
        flips = tl.zeros([ROWS, 16], tl.int32)
        for step in range(0, tl.max(end - first), 16):
            edge = first[:, None] + step + tl.arange(0, 16)[None, :]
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
    for first in range(0, count, TILE):
        variable = first + tl.arange(0, TILE)
        real = variable < count
        odds = tl.load(posteriors + variable, real, 1.0)
        tl.store(decisions + variable, (odds > 1.0).to(tl.int8), real)
        if summary != LAST:
            odds = tl.load(summaries + variable, real, 1.0)
        if summary == MEAN:
            odds = _odds(tl.minimum(odds / iterations, MAX_MEAN))
        tl.store(llrs + variable, -tl.log(odds), real)


@kernel(registers=80)
def propagate_beliefs(
    fired: tl.tensor, priors: tl.tensor, messages: tl.tensor, posteriors: tl.tensor, summaries: tl.tensor,
    llrs: tl.tensor, decisions: tl.tensor, converged: tl.tensor, limits: tl.tensor, table: tl.tensor, order: tl.tensor,
    starts: tl.tensor, variables_of: tl.tensor, closed: tl.tensor, closed_starts: tl.tensor, edges_of: tl.tensor,
    tile_count: tl.tensor, checks: tl.tensor, variables: tl.tensor, edges: tl.tensor, reported: tl.tensor,
    prior_stride: tl.tensor, largest_prior: tl.tensor, layered: tl.tensor, scale: tl.tensor, summary: tl.tensor,
    stops: tl.tensor, first_iteration: tl.tensor, last_iteration: tl.tensor,
) -> None:  # fmt: skip
    """Arrays are [shots, items]. It reports the first so many variables, and a later launch may go on from it."""
    shot = tl.program_id(0).to(tl.int64)
    fired, priors, messages = fired + shot * checks, priors + shot * prior_stride, messages + shot * edges
    posteriors, summaries = posteriors + shot * variables, summaries + shot * reported
    missed = -tl.load(converged + shot).to(tl.int32)  # as `_missed_block` gives it
    if first_iteration == 0:
        missed *= 0
        for first in range(0, tl.maximum(edges, variables), TILE):
            item = first + tl.arange(0, TILE)
            odds = _limit(_odds(tl.load(priors + item, item < variables, 0.0)), largest_prior)
            tl.store(posteriors + item, odds, item < variables)
            tl.store(messages + item, 1.0, item < edges)
            if summary != LAST:
                tl.store(summaries + item, 0.0, item < reported)
    tl.debug_barrier()

    iteration = first_iteration
    while (iteration < last_iteration) & (missed >= 0):
        for tile in tl.range(tile_count, disable_licm=True):  # what it would hoist for every width spills
            row = table + 3 * tile  # its first check, its first closed variable and its width; then the next tile's
            first_check, width, limit = tl.load(row), tl.load(row + 2), tl.load(limits + tile)
            count = tl.load(row + 3) - first_check
            for power in tl.static_range(FIRST_POWER, END_POWER):
                if width == 1 << power:
                    _update_checks(
                        fired, messages, posteriors, order + first_check, count, starts, variables_of, limit, scale,
                        layered, 1 << power,
                    )  # fmt: skip
            tl.debug_barrier()
            if layered == 0:
                first_closed, end = tl.load(row + 1), tl.load(row + 4)
                _close_variables(priors, messages, posteriors, closed, closed_starts, edges_of, first_closed, end)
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
