"""The long REPEAT blocks of a circuit or an error model, and the same program with fewer repeats."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import stim

from qptorch.circuits.parsing.loading import Program

# A shortened loop keeps so many turns at each end, to settle, and at least so many between them, to show its period.
MARGIN_TURNS, MIDDLE_TURNS = 4, 12
_KEPT_TURNS = 2 * MARGIN_TURNS + MIDDLE_TURNS
_FLAT_SHARE = 4  # an error model with fewer errors than this for each line has no loop that is worth looking for
_FAR_DETECTOR = 1 << 50


class Block(NamedTuple):
    place: int  # among the program's instructions
    first_detector: int
    detectors: int  # in each repeat
    repeats: int


class Loop(NamedTuple):
    """A stretch over which each program repeats a block. A turn is a whole number of repeats of each."""

    blocks: tuple[Block, ...]
    first_detector: int  # in the shortened programs
    turn_detectors: int
    spare_turns: int  # that the shortened programs lack; a multiple of MIDDLE_TURNS


def find_loops(programs: Sequence[stim.Circuit | stim.DetectorErrorModel]) -> list[Loop]:
    """The programs, a circuit or an error model or both, describe the same detectors."""
    blocks, loops, removed = [_long_blocks(program) for program in programs], [], 0
    for alike in zip(*blocks, strict=True) if len(set(map(len, blocks))) == 1 else ():
        turn, first = math.lcm(*(block.detectors for block in alike)), max(block.first_detector for block in alike)
        turns = (min(block.first_detector + block.detectors * block.repeats for block in alike) - first) // turn
        if (spare := (turns - _KEPT_TURNS) // MIDDLE_TURNS * MIDDLE_TURNS) > 0:
            loops.append(Loop(alike, first - removed, turn, spare))
            removed += spare * turn
    return loops


def with_fewer_turns(program: Program, which: int, loops: Sequence[Loop], removed_turns: Sequence[int]) -> Program:
    """`which` is the program's place among those that the loops were found in."""
    for loop, turns in reversed(list(zip(loops, removed_turns, strict=True))):
        place, _, detectors, repeats = loop.blocks[which]
        fewer = _innermost(program[place])[0] * (repeats - turns * loop.turn_detectors // detectors)
        program = program[:place] + fewer + program[place + 1 :]
    return program


def looks_back_past(circuit: stim.Circuit, loops: Sequence[Loop]) -> bool:
    """Whether a record may be read from the far side of a loop's middle, which shortening would move."""
    furthest = max(map(int, re.findall(r"rec\[-(\d+)\]", str(circuit))), default=0)
    blocks = (loop.blocks[0] for loop in loops)
    return any(furthest > MIDDLE_TURNS * _innermost(circuit[block.place])[0].num_measurements for block in blocks)


def _long_blocks(program: stim.Circuit | stim.DetectorErrorModel) -> list[Block]:
    if isinstance(program, stim.DetectorErrorModel) and program.num_errors < _FLAT_SHARE * len(program):
        return []
    blocks = []
    for place, item in enumerate(program):
        body, repeats = _innermost(item) if _is_block(item) else (None, 0)
        if repeats >= _KEPT_TURNS + MIDDLE_TURNS and (detectors := _shift(body)):
            blocks.append(Block(place, _shift(program[:place]), detectors, repeats))
    return blocks


def _is_block(item: object) -> bool:
    return isinstance(item, stim.CircuitRepeatBlock | stim.DemRepeatBlock)


def _innermost(block: stim.CircuitRepeatBlock | stim.DemRepeatBlock) -> tuple[Program, int]:
    """A block that holds nothing but another is one block."""
    body, repeats = block.body_copy(), block.repeat_count
    while len(body) == 1 and _is_block(body[0]):
        body, repeats = body[0].body_copy(), repeats * body[0].repeat_count
    return body, repeats


def _shift(program: stim.Circuit | stim.DetectorErrorModel) -> int:
    """How far it moves the numbers of the detectors that follow it."""
    if isinstance(program, stim.Circuit):
        return program.num_detectors
    return (program + stim.DetectorErrorModel(f"detector D{_FAR_DETECTOR}")).num_detectors - _FAR_DETECTOR - 1
