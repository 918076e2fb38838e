"""The Triton kernels of one round of the adaptive sensor, after its BP. network.py has the same steps in torch.

Shots come last in every array. A place is a qubit in a block of cycles, a site is a kind at a place, and a series is
a kind at a width of the pools. The first round takes the carry, and later ones skip the places that are closed.
"""

import triton
import triton.language as tl

from qptorch.sensors.adaptive import network

KINDS = tl.constexpr(len(network.BurstNetwork.kinds))
WIDTHS = tl.constexpr(len(network.POOL_WIDTHS))
SERIES = tl.constexpr(KINDS.value * WIDTHS.value)
FILTERS = tl.constexpr(len(network.MEMORIES))
# Of series at a place: scores, levels, then each filter in both directions.
GROUPS = tl.constexpr(2 + 2 * FILTERS.value)
CONTEXTS = tl.constexpr(network.CONTEXTS)
HIDDEN, PADDED_HIDDEN = tl.constexpr(network.HIDDEN), tl.constexpr(triton.next_power_of_2(network.HIDDEN))
SHORT, MIDDLE, LONG = map(tl.constexpr, network.MEMORIES)
RATE_UNIT, LEAST_INFORMATION = tl.constexpr(network.RATE_UNIT), tl.constexpr(network.LEAST_INFORMATION)
LEAST_LOG_RATE, LARGEST_LOG_RATE = map(tl.constexpr, network.LOG_RATE_RANGE)


@triton.jit
def _open_shots(is_open: tl.tensor, shots: tl.tensor, FIRST: tl.constexpr, BLOCK: tl.constexpr) -> tuple:
    """This program's item, its shots, and which of them to work on."""
    item, shot = tl.program_id(0).to(tl.int64), tl.program_id(1).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    live = shot < shots
    if not FIRST:
        live = live & (tl.load(is_open + item * shots + shot, live, 0) != 0)
    return item, shot[None, :], live[None, :]


@triton.jit(do_not_specialize=["shots", "column_stride", "shot_stride"])
def score_sites(
    starts: tl.tensor, columns: tl.tensor, weights: tl.tensor, priors: tl.tensor, found: tl.tensor, rates: tl.tensor,
    scores: tl.tensor, levels: tl.tensor, informations: tl.tensor, shots: tl.tensor, column_stride: tl.tensor,
    shot_stride: tl.tensor, FIRST: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """A site's score is the likelihood's slope over its standard deviation. Shots may share their `priors`."""
    site, shot, live = _open_shots(rates, shots, True, BLOCK)
    slope, information = tl.zeros([1, BLOCK], tl.float32), tl.full([1, BLOCK], LEAST_INFORMATION, tl.float32)
    for entry in range(tl.load(starts + site), tl.load(starts + site + 1)):
        column, weight = tl.load(columns + entry), tl.load(weights + entry)
        prior = tl.load(priors + column * column_stride + shot * shot_stride, live, 0.5)
        response = weight * (0.5 - prior) / (prior * (1.0 - prior))
        slope += (tl.load(found + column * shots + shot, live, 0.5) - prior) * response
        information += weight * (0.5 - prior) * response
    at = site * shots + shot
    tl.store(scores + at, slope / tl.sqrt(information), live)
    tl.store(informations + at, tl.log(information) / 4, live)
    if not FIRST:
        tl.store(levels + at, tl.log(1.0 + tl.load(rates + at, live, 0.0) / RATE_UNIT) / 4, live)


@triton.jit
def _remember(sums: tl.tensor, scores: tl.tensor, MEMORY: tl.constexpr) -> tl.tensor:
    return sums * MEMORY + scores * tl.sqrt(1.0 - MEMORY * MEMORY)


@triton.jit(do_not_specialize=["shots", "blocks", "carried_blocks"])
def pool_and_filter(
    starts: tl.tensor, neighbours: tl.tensor, heights: tl.tensor, scores: tl.tensor, levels: tl.tensor,
    is_open: tl.tensor, carried: tl.tensor, features: tl.tensor, shots: tl.tensor, blocks: tl.tensor,
    carried_blocks: tl.tensor, FIRST: tl.constexpr, CARRIES: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """One qubit's features [blocks, groups, series, shots]. `heights` is [neighbours of each qubit, widths]."""
    qubit, shot, live = _open_shots(is_open, shots, FIRST, BLOCK)
    series = tl.arange(0, SERIES)[:, None]
    group = SERIES * shots.to(tl.int64)
    within = series * shots + shot
    own, kept = features + qubit * blocks * GROUPS * group + within, carried + qubit * FILTERS * group + within
    nothing = tl.zeros([SERIES, BLOCK], tl.float32)
    if tl.max(live.to(tl.int32)) > 0:
        short, middle, long = nothing, nothing, nothing
        if CARRIES:
            short, middle = tl.load(kept, live, 0.0), tl.load(kept + group, live, 0.0)
            long = tl.load(kept + 2 * group, live, 0.0)
        for block in range(blocks):
            pooled, level = nothing, nothing
            for entry in range(tl.load(starts + qubit), tl.load(starts + qubit + 1)):
                height = tl.load(heights + entry * WIDTHS + series // KINDS)
                source = ((tl.load(neighbours + entry) * blocks + block) * KINDS + series % KINDS) * shots + shot
                pooled += height * tl.load(scores + source, live, 0.0)
                if not FIRST:
                    level += height * tl.load(levels + source, live, 0.0)
            short, middle = _remember(short, pooled, SHORT), _remember(middle, pooled, MIDDLE)
            long, at = _remember(long, pooled, LONG), own + block * GROUPS * group
            tl.store(at, pooled, live)
            tl.store(at + group, level, live)
            tl.store(at + 2 * group, short, live)
            tl.store(at + 4 * group, middle, live)
            tl.store(at + 6 * group, long, live)
            if CARRIES and block + 1 == carried_blocks:
                tl.store(kept, short, live)
                tl.store(kept + group, middle, live)
                tl.store(kept + 2 * group, long, live)
        tl.debug_barrier()
        short, middle, long = nothing, nothing, nothing
        for done in range(blocks):
            at = own + (blocks - 1 - done) * GROUPS * group
            pooled = tl.load(at, live, 0.0)
            short, middle = _remember(short, pooled, SHORT), _remember(middle, pooled, MIDDLE)
            long = _remember(long, pooled, LONG)
            tl.store(at + 3 * group, short, live)
            tl.store(at + 5 * group, middle, live)
            tl.store(at + 7 * group, long, live)


@triton.jit
def _weights(
    layer: tl.tensor, inputs: tl.tensor, outputs: tl.tensor, ROWS: tl.constexpr, WIDTH: tl.constexpr
) -> tl.tensor:
    """[outputs, inputs] of a layer [ROWS, WIDTH], and zero beyond it."""
    is_within = (inputs[None, :] < ROWS) & (outputs[:, None] < WIDTH)
    return tl.load(layer + inputs[None, :] * WIDTH + outputs[:, None], is_within, 0.0)


@triton.jit
def _activated(sums: tl.tensor) -> tl.tensor:
    """The first unit of the padding is one, and so meets the next layer's bias."""
    return tl.where(tl.arange(0, PADDED_HIDDEN)[:, None] == HIDDEN, 1.0, tl.maximum(sums, 0.0))


@triton.jit(do_not_specialize=["shots"])
def refit_places(
    features: tl.tensor, informations: tl.tensor, contexts: tl.tensor, first_layer: tl.tensor, second_layer: tl.tensor,
    last_layer: tl.tensor, is_open: tl.tensor, rates: tl.tensor, shots: tl.tensor, FIRST: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """The perceptron at one place."""
    place, shot, live = _open_shots(is_open, shots, FIRST, BLOCK)
    if tl.max(live.to(tl.int32)) > 0:
        rows, units, inputs = tl.arange(0, SERIES), tl.arange(0, PADDED_HIDDEN), GROUPS * SERIES + KINDS + CONTEXTS + 1
        row = rows[:, None]
        sites, is_kind = (place * KINDS + row) * shots + shot, live & (row < KINDS)
        # The last features: each kind's information, the contexts, and a one for the bias.
        context = tl.load(contexts + place * CONTEXTS + row - KINDS, (row >= KINDS) & (row < KINDS + CONTEXTS), 1.0)
        values = tl.where(row < KINDS, tl.load(informations + sites, is_kind, 0.0), context)
        sums = tl.dot(_weights(first_layer, rows + GROUPS * SERIES, units, inputs, HIDDEN), values)
        for group in range(GROUPS):
            values = tl.load(features + ((place * GROUPS + group) * SERIES + row) * shots + shot, live, 0.0)
            weights = _weights(first_layer, rows + group * SERIES, units, inputs, HIDDEN)
            sums = tl.dot(weights, values / tl.sqrt(1.0 + tl.abs(values)), sums)
        sums = tl.dot(_weights(second_layer, units, units, HIDDEN + 1, HIDDEN), _activated(sums))
        steps = tl.dot(_weights(last_layer, units, rows, HIDDEN + 1, KINDS), _activated(sums))
        logs = steps + tl.log(tl.load(rates + sites, is_kind, 0.0) + RATE_UNIT)
        tl.store(rates + sites, tl.exp(tl.minimum(tl.maximum(logs, LEAST_LOG_RATE), LARGEST_LOG_RATE)), is_kind)
