"""Belief propagation between checks, symbols, and one hidden error level for each block.

The unknown is the error pattern against the receiver's own bits. Sixteen neighbouring blocks make a
group, one to a lane. Each symbol has a few candidates round its own value, as many as its block's
level calls for, and groups that are surely untouched are left out altogether.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rrvq_common.reference.ldpca import Graph, ParityChecks
from rrvq_common.reference.syndrome_stream import JOINT_PLANES
from rrvq_common.simd.building import WIDTH, inlined, kernel
from rrvq_common.simd.lanes import clip, load, pick, spread, store, total
from rrvq_receiver.estimation.wyner_ziv.levels import OFFSETS
from rrvq_receiver.estimation.wyner_ziv.tanner_graph import (
    ITERATIONS,
    ONE,
    PATIENCE,
    ZERO,
    TannerGraph,
    Wiring,
    count_unmet,
    floats,
    hear,
    new_tanner_graph,
    scratch,
    tell,
    wiring,
)

# Levels are slow to change, and cost more than the rest.
LEVELS_EVERY = 4
_TINY, _HUGE = np.float32(1e-18), np.float32(1e18)
# Candidates in the order 0, 1, -1, 2, -2 and so on, as offsets modulo OFFSETS.
_ORDER = np.array([(k + 1) // 2 * (1 if k % 2 else -1) % OFFSETS for k in range(OFFSETS)])


class _Symbols(NamedTuple):
    """The decoder's state for every symbol: its candidate values, and how likely each is.

    `flips`, `chances` and `weights` are (groups × count, OFFSETS, lanes), by candidate. A
    candidate's chance comes from its block's level, and its weight from the checks.
    """

    each: int  # Symbols in each block.
    floor: np.float32
    prior: np.ndarray
    table: np.ndarray
    tails: np.ndarray
    values: np.ndarray
    phases: np.ndarray
    candidates: np.ndarray  # For each block.
    prepared: np.ndarray  # For each group: the most candidates that one of its blocks has had.
    flips: np.ndarray
    chances: np.ndarray
    weights: np.ndarray


def solve(
    graph: Graph,
    checks: ParityChecks,
    values: np.ndarray,
    phases: np.ndarray,
    prior: np.ndarray,
    table: np.ndarray,
    floor: float,
) -> np.ndarray | None:
    """Offsets from `values` that meet all the checks, or None if none were found.

    `checks` are those of the difference of the Gray-coded bits. `values` and `phases` are (blocks,
    count), as is the result; `prior` is float32 (blocks, levels); `table` holds the chance of each
    offset, as float32 (phases, OFFSETS, levels). Candidates rarer than `floor` are left out.
    """
    table = table.take(_ORDER, axis=1)
    tails = np.ascontiguousarray(np.cumsum(table.mean(axis=0)[::-1], axis=0)[::-1])
    met, decided = _propagate(wiring(graph, checks), floor, prior, table, tails, values, phases)
    return _offsets(decided, values) if met else None


@inlined
def _prepare(symbols: _Symbols, group: int, candidates: int) -> None:
    last = len(symbols.values) - 1
    for index in range(symbols.each):
        row = group * symbols.each + index
        for candidate in range(symbols.prepared[group], candidates):
            for lane in range(WIDTH):
                value = np.int64(symbols.values[min(group * WIDTH + lane, last), index])
                change = ((value + _ORDER[candidate]) ^ value) & (OFFSETS - 1)
                symbols.flips[row, candidate, lane] = change ^ (change >> 1)
            store(
                symbols.chances,
                (row * OFFSETS + candidate) * WIDTH,
                spread(ONE if candidate == 0 else ZERO),
            )
            store(symbols.weights, (row * OFFSETS + candidate) * WIDTH, spread(ONE))
    symbols.prepared[group] = candidates


@inlined
def _update_level(symbols: _Symbols, block: int, votes: np.ndarray) -> None:
    """Update a block's level from its symbols, and each symbol's chances from the others."""
    group, lane, had = block // WIDTH, block % WIDTH, symbols.candidates[block]
    belief = load(symbols.prior, block * WIDTH)
    for index in range(symbols.each):
        vote = spread(ONE)
        if had > 1:
            at = np.uint64(((group * symbols.each + index) * OFFSETS) * WIDTH + lane)
            row, vote = symbols.phases[block, index] * OFFSETS, spread(_TINY)
            for candidate in range(had):
                weight = symbols.weights[at + np.uint64(candidate * WIDTH)]
                vote = vote + spread(weight) * load(symbols.table, (row + candidate) * WIDTH)
            vote = vote * spread(ONE / total(belief * vote)) + spread(np.float32(1e-9))
            belief = belief * vote + spread(_TINY)
        store(votes, index * WIDTH, vote)
    needs = 1
    while needs < OFFSETS and total(belief * load(symbols.tails, needs * WIDTH)) > symbols.floor:
        needs += 2
    # The neighbours stay, so that the checks can still call for them.
    needs = symbols.candidates[block] = min(max(needs, min(had, 3)), OFFSETS)
    if needs == 1:
        return
    if needs > symbols.prepared[group]:
        _prepare(symbols, group, needs)
    for index in range(symbols.each):
        at = np.uint64(((group * symbols.each + index) * OFFSETS) * WIDTH + lane)
        row, rest = symbols.phases[block, index] * OFFSETS, belief / load(votes, index * WIDTH)
        for candidate in range(max(needs, had)):
            chance = total(rest * load(symbols.table, (row + candidate) * WIDTH))
            symbols.chances[at + np.uint64(candidate * WIDTH)] = chance if candidate < needs else 0


@inlined
def _update_symbols(
    tanner: TannerGraph,
    symbols: _Symbols,
    row: int,
    candidates: int,
    heard: np.ndarray,
    odds: np.ndarray,
    listen: bool,  # noqa: FBT001
) -> None:
    """Update one projection of a group's blocks, and its words: one for each plane."""
    word, at = row * JOINT_PLANES, row * OFFSETS * WIDTH
    first = tanner.starts[word]
    for plane in range(JOINT_PLANES):
        store(odds, plane * WIDTH, hear(tanner, word + plane, heard, first, listen=listen))
    for candidate in range(1, candidates):
        weight = spread(ONE)
        for plane in range(JOINT_PLANES):
            factor = load(odds, plane * WIDTH)
            weight = weight * pick(
                symbols.flips, at + candidate * WIDTH, 1 << plane, factor, spread(ONE)
            )
        store(symbols.weights, at + candidate * WIDTH, clip(weight, _TINY, _HUGE))
    for plane in range(JOINT_PLANES):
        one, zero = spread(ZERO), load(symbols.chances, at) + spread(_TINY)
        for index in range(at + WIDTH, at + candidates * WIDTH, WIDTH):
            chance = load(symbols.chances, index) * load(symbols.weights, index)
            share = pick(symbols.flips, index, 1 << plane, chance, spread(ZERO))
            one, zero = one + share, zero + (chance - share)
        tell(tanner, word + plane, heard, first, one, zero)


@kernel
def _propagate(
    wired: Wiring,
    floor: float,
    prior: np.ndarray,
    table: np.ndarray,
    tails: np.ndarray,
    values: np.ndarray,
    phases: np.ndarray,
) -> tuple[bool, np.ndarray]:
    blocks, count = values.shape
    groups = -(-blocks // WIDTH)
    shape = (groups * count, OFFSETS, WIDTH)
    symbols = _Symbols(
        count,
        np.float32(floor),
        prior,
        table,
        tails,
        values,
        phases,
        np.zeros(blocks, np.int64),
        np.zeros(groups, np.int64),
        floats(groups * count * OFFSETS * WIDTH).view(np.int32).reshape(shape),
        floats(groups * count * OFFSETS * WIDTH),
        floats(groups * count * OFFSETS * WIDTH),
    )
    tanner = new_tanner_graph(wired)
    heard = scratch(tanner, JOINT_PLANES)
    votes = np.empty((symbols.each, WIDTH), np.float32)
    odds = np.empty((JOINT_PLANES, WIDTH), np.float32)
    widest = np.zeros(len(symbols.prepared), np.int64)
    fewest, fewest_at = WIDTH * len(tanner.unmet) + 1, 0
    for iteration in range(ITERATIONS):
        for group in range(len(widest)):
            if iteration == 0 or (widest[group] > 1 and iteration % LEVELS_EVERY == 2):
                widest[group] = 0
                for block in range(group * WIDTH, min((group + 1) * WIDTH, len(symbols.values))):
                    _update_level(symbols, block, votes)
                    widest[group] = max(widest[group], symbols.candidates[block])
            if widest[group] > 1:
                for row in range(group * symbols.each, (group + 1) * symbols.each):
                    # In the first iteration the checks have not heard from every bit yet.
                    _update_symbols(
                        tanner, symbols, row, widest[group], heard, odds, listen=iteration > 0
                    )
        unmet = count_unmet(tanner)
        if unmet < fewest:
            fewest, fewest_at = unmet, iteration
        if unmet == 0 or iteration - fewest_at >= PATIENCE:
            break
    return fewest == 0, tanner.decided


@kernel
def _offsets(words: np.ndarray, values: np.ndarray) -> np.ndarray:
    blocks, count = values.shape
    offsets = np.empty((blocks, count), np.int16)
    for block in range(blocks):
        for index in range(count):
            first, change = (block // WIDTH * count + index) * JOINT_PLANES, 0
            for plane in range(JOINT_PLANES):
                # Flipping a Gray bit flips that binary bit and all below it.
                change ^= (words[first + plane] >> block % WIDTH & 1) * ((2 << plane) - 1)
            value = np.int64(values[block, index])
            offsets[block, index] = (
                (value ^ change) - value + OFFSETS // 2
            ) % OFFSETS - OFFSETS // 2
    return offsets
