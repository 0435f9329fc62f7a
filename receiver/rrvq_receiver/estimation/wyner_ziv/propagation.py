"""Belief propagation between checks, symbols, and one hidden error level for each block.

The unknown is the error pattern against the receiver's own bits. Sixteen neighbouring blocks make a
group, one to a lane. Each symbol has a few candidates round its own value, as many as the worst
level in its group calls for, and groups that are surely untouched are left out altogether.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from rrvq_common.reference.ldpca import Graph, ParityChecks
from rrvq_common.reference.syndrome_stream import JOINT_PLANES
from rrvq_common.simd.building import WIDTH, inlined, kernel
from rrvq_common.simd.lanes import clip, floats, load, pick, spread, store, total, totals
from rrvq_receiver.estimation.wyner_ziv.levels import OFFSETS
from rrvq_receiver.estimation.wyner_ziv.tanner_graph import (
    ITERATIONS,
    ONE,
    PATIENCE,
    ZERO,
    TannerGraph,
    Wiring,
    count_unmet,
    hear,
    new_tanner_graph,
    scratch,
    tell,
    wiring,
)

# Levels are slow to change, and cost more than the rest.
LEVELS_EVERY = 6
# A weight is the product of up to five odds. The limit is above that of any four, or a candidate
# that has one bit too few flipped would tie with the right one, and win by being nearer.
_TINY, _HUGE = np.float32(1e-18), np.float32(1e29)
# Candidates in the order 0, 1, -1, 2, -2 and so on, as offsets modulo OFFSETS.
_ORDER = np.array([(k + 1) // 2 * (1 if k % 2 else -1) % OFFSETS for k in range(OFFSETS)])


class _Symbols(NamedTuple):
    """The decoder's state for every symbol: its candidate values, and how likely each is.

    `flips`, `chances` and `weights` are flat (OFFSETS, groups × count, lanes), so that the few
    candidates in use lie close together. A candidate's chance comes from its block's level, and
    its weight from the checks.
    """

    each: int  # Symbols in each block.
    stride: int  # From a candidate to the next.
    prior: np.ndarray
    table: np.ndarray
    tails: np.ndarray
    values: np.ndarray
    phases: np.ndarray
    prepared: np.ndarray  # For each group: the most candidates that it has had.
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
    table = table.transpose(1, 0, 2).take(_ORDER, axis=0)
    tails = np.ascontiguousarray(np.cumsum(table.mean(axis=1)[::-1], axis=0)[::-1])
    met, decided = _propagate(wiring(graph, checks), floor, prior, table, tails, values, phases)
    return _offsets(decided, values) if met else None


@inlined
def _prepare(symbols: _Symbols, group: int, candidates: int) -> None:
    last = len(symbols.values) - 1
    for index in range(symbols.each):
        # Nothing flips in the first candidate, so its place holds the values.
        own = np.uint64((group * symbols.each + index) * WIDTH)
        if not symbols.prepared[group]:
            for lane in range(WIDTH):
                value = symbols.values[min(group * WIDTH + lane, last), index]
                symbols.flips[own + np.uint64(lane)] = value
        for candidate in range(symbols.prepared[group], candidates):
            at, offset = own + np.uint64(candidate * symbols.stride), np.int32(_ORDER[candidate])
            for lane in range(WIDTH if candidate else 0):
                value = symbols.flips[own + np.uint64(lane)]
                change = np.int32(((value + offset) ^ value) & (OFFSETS - 1))
                symbols.flips[at + np.uint64(lane)] = change ^ (change >> 1)
            store(symbols.chances, at, spread(ONE if candidate == 0 else ZERO))
            store(symbols.weights, at, spread(ONE))
    symbols.prepared[group] = candidates


@inlined
def _table(symbols: _Symbols, block: int, index: int, candidate: int) -> Any:
    phase = symbols.phases[np.uint64(block), np.uint64(index)]
    return load(symbols.table, (candidate * symbols.table.shape[1] + phase) * WIDTH)


@inlined
def _update_beliefs(symbols: _Symbols, group: int, had: int, room: np.ndarray) -> None:
    """Put each block's belief in its level into `room`, followed by its symbols' votes."""
    first = group * WIDTH
    lanes = min(WIDTH, len(symbols.values) - first)
    for lane in range(lanes):
        store(room, lane * WIDTH, load(symbols.prior, (first + lane) * WIDTH))
    # The blocks are the inner loop, as they do not wait for each other.
    for index in range(symbols.each):
        row = (group * symbols.each + index) * WIDTH
        for lane in range(lanes):
            vote = spread(ONE)
            if had > 1:
                vote, belief = spread(_TINY), load(room, lane * WIDTH)
                for candidate in range(had):
                    weight = symbols.weights[np.uint64(candidate * symbols.stride + row + lane)]
                    vote = vote + spread(weight) * _table(symbols, first + lane, index, candidate)
                vote = vote * spread(ONE / total(belief * vote)) + spread(np.float32(1e-9))
                store(room, lane * WIDTH, belief * vote + spread(_TINY))
            store(room, ((index + 1) * WIDTH + lane) * WIDTH, vote)


@inlined
def _update_levels(symbols: _Symbols, group: int, had: int, floor: float, room: np.ndarray) -> int:
    """Update the levels of a group's blocks, and each symbol's chances from the other symbols.

    Returns how many candidates the group needs, where it `had` so many.
    """
    _update_beliefs(symbols, group, had, room)
    first, needs = group * WIDTH, max(1, min(had, 3))
    lanes = min(WIDTH, len(symbols.values) - first)
    for lane in range(lanes):
        belief = load(room, lane * WIDTH)
        while needs < OFFSETS and total(belief * load(symbols.tails, needs * WIDTH)) > floor:
            needs = min(needs + 2, OFFSETS)
    if needs == 1:
        return needs
    if needs > symbols.prepared[group]:
        _prepare(symbols, group, needs)
    products = len(room) - WIDTH * WIDTH
    for index in range(symbols.each):
        votes = (index + 1) * WIDTH * WIDTH
        for at in range(0, lanes * WIDTH, WIDTH):
            store(room, votes + at, load(room, at) / load(room, votes + at))
        for candidate in range(needs):
            for lane in range(WIDTH):
                used = min(lane, lanes - 1)
                chances = _table(symbols, first + used, index, candidate)
                store(room, products + lane * WIDTH, load(room, votes + used * WIDTH) * chances)
            at = candidate * symbols.stride + (group * symbols.each + index) * WIDTH
            store(symbols.chances, at, totals(room, products))
            if candidate:
                for lane in range(lanes, WIDTH):
                    symbols.chances[at + lane] = 0
    return needs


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
    word, at = row * JOINT_PLANES, row * WIDTH
    first = np.int64(tanner.starts[word])
    for plane in range(JOINT_PLANES):
        store(odds, plane * WIDTH, hear(tanner, word + plane, heard, first, listen=listen))
    for candidate in range(1, candidates):
        index, weight = at + candidate * symbols.stride, spread(ONE)
        for plane in range(JOINT_PLANES):
            factor = load(odds, plane * WIDTH)
            weight = weight * pick(symbols.flips, index, 1 << plane, factor, spread(ONE))
        store(symbols.weights, index, clip(weight, _TINY, _HUGE))
    for plane in range(JOINT_PLANES):
        one, zero = spread(ZERO), load(symbols.chances, at) + spread(_TINY)
        for candidate in range(1, candidates):
            index = at + candidate * symbols.stride
            chance = load(symbols.chances, index) * load(symbols.weights, index)
            share = pick(symbols.flips, index, 1 << plane, chance, spread(ZERO))
            one, zero = one + share, zero + (chance - share)
        tell(tanner, word + plane, heard, first, one, zero)


@kernel
def _new_symbols(
    prior: np.ndarray, table: np.ndarray, tails: np.ndarray, values: np.ndarray, phases: np.ndarray
) -> _Symbols:
    blocks, count = values.shape
    groups = -(-blocks // WIDTH)
    # An odd number of cache lines keeps the candidates out of each other's place in the cache.
    stride = (groups * count | 1) * WIDTH
    return _Symbols(
        count,
        stride,
        prior,
        table,
        tails,
        values,
        phases,
        np.zeros(groups, np.int64),
        floats(OFFSETS * stride).view(np.int32),
        floats(OFFSETS * stride),
        floats(OFFSETS * stride),
    )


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
    symbols, tanner = _new_symbols(prior, table, tails, values, phases), new_tanner_graph(wired)
    heard, odds = scratch(tanner, JOINT_PLANES), floats(JOINT_PLANES * WIDTH)
    room = floats((symbols.each + 2) * WIDTH * WIDTH)
    widest = np.zeros(len(symbols.prepared), np.int64)
    fewest, fewest_at = WIDTH * len(tanner.unmet) + 1, 0
    for iteration in range(ITERATIONS):
        for group in range(len(widest)):
            if iteration == 0 or (widest[group] > 1 and iteration % LEVELS_EVERY == 2):
                widest[group] = _update_levels(symbols, group, widest[group], floor, room)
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
