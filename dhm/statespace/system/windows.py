"""What a pass over windows costs, and so how long they should be."""

import math

from dhm.runtime.machine import memory_limit, require_memory
from dhm.statespace.system.equations import Layout

# The Python around one window, in the flops that a matrix product would do in that time.
WINDOW_OVERHEAD = 1e7
# Groups are split into shards of about this much arithmetic. The split ignores the number of threads, so that sums
# are formed in one order on any machine.
SHARD_WORK = 2e7
MOST_SHARDS = 16


def window_cost(layout: Layout, n_units: tuple[int, ...], rows: int, periods: int, length: int) -> tuple[float, float]:
    """Rough arithmetic, in matrix-multiply flops, and peak bytes of one pass in windows of this length.

    Longer windows cost more for each row, and shorter ones pay more often to compress what they hand on.
    """
    p, windows = layout.F[0].shape[1], max(math.ceil(periods / length), 1)
    local, shared = n_units[0] * p, sum(n * F.shape[1] for n, F in zip(n_units[1:], layout.F[1:], strict=True))
    signals = layout.signal_columns(n_units, length)[-1]
    moving = signals - layout.signal_columns(n_units, 0)[-1]
    channels = layout.channels[-1] - layout.channels[1 + layout.constant]
    rank = shared + (0 if layout.forgets or windows == 1 else min(local, 60 + 60 * moving // length))
    size = float(moving + shared + rank)
    each_row = 2000 + 3 * (1 if layout.forgets else length) * channels * (4 * p + channels)
    each_window = WINDOW_OVERHEAD + size**3 / 3 + 4 * signals * size * (length + rank)
    handing_on = 6 * (local + shared) * size**2 + 10 * size**3
    memory = 8 * (6 * max(size, signals) ** 2 + 4 * local * (size + p))
    return rows * each_row + windows * each_window + (windows - 1) * handing_on, memory


def cheapest_length(layout: Layout, n_units: tuple[int, ...], rows: int, periods: int) -> int:
    """Of those that fit in memory, if any does."""
    periods = max(periods, 1)  # a monitor starts from an empty history
    if not layout.discounted and window_cost(layout, n_units, rows, periods, periods)[0] < 3 * WINDOW_OVERHEAD:
        return periods
    counts = {1} | {math.ceil(periods / 2**power) for power in range(10)}
    lengths = {1} if layout.discounted or periods == 1 else {math.ceil(periods / count) for count in counts}
    costs = {length: window_cost(layout, n_units, rows, periods, length) for length in lengths}
    limit = memory_limit()
    return min(costs, key=lambda length: (max(costs[length][1], limit / 2), costs[length][0]))


def window_length(layout: Layout, n_units: tuple[int, ...], rows: int, periods: int) -> int:
    """The same, or a refusal."""
    best = cheapest_length(layout, n_units, rows, periods)
    if (memory := window_cost(layout, n_units, rows, periods, best)[1]) > memory_limit():
        shared = sum(n * F.shape[1] for n, F in zip(n_units[1:], layout.F[1:], strict=True))
        require_memory(
            memory,
            f"{n_units[0]:,} groups of {layout.F[0].shape[1]} states, tied together by {shared:,} other states,",
            "Only the largest grouping is cheap: give the terms of the others fewer groups or fewer harmonics.",
        )
    return best
