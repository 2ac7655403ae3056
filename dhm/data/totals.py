"""Series that are sums of other series, found by arithmetic, so in any language.

A total is looked for where tables put one: before or after a run of its parts, among the series that share a label, and
in a small table anywhere. Small counts add up by chance, so each match is weighed: its evidence is about -log2 of the
chance that unrelated series would agree so well, less log2 of the number of places that were tried.
"""

import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dhm.data.frames import shown
from dhm.errors import DataWarning, warn
from dhm.runtime.jit import Array, Index

if TYPE_CHECKING:
    from dhm.data.records import Records
    from dhm.data.schema import Schema

# A word only lowers the evidence that is asked for. It never makes a total by itself.
_WORDS = re.compile(
    r"(?<![^\W\d_])(?:(?:sub|sous|eind|del)?-?tot(?:a(?:l[esit]?|al|ux|is))?|(?:zwischen|gesamt|end|tot)?summ[ae]|sum"
    r"|(?:ins)?gesamt|(?:gesamt|teil)?ergebnis|zusammen|ensemble|somme|s[ou]ma|somma|all|alle|tous|todos|tutti|overall"
    r"|razem|ogółem|celkem|spolu|összesen|yhteensä|i alt|toplam|ukupno|jumlah|итого?|всего|разом|σύνολο)(?![^\W\d_])"
    r"|[合総总小總][計计]|합계|총계|소계|المجموع|الإجمالي"
)
# Bits of evidence: to pursue a match, to speak of the matches, to do so on one or two periods, and to act on them.
PURSUED, LIKELY, LIKELY_IF_BRIEF, SURE = 2, 6, 10, 16
# The cells that are looked at, the periods that screen candidates, and the series among which any subset is tried.
_CELLS, _SCREEN, _ALL_SUBSETS, _SOLVED = 1_200_000, 16, 12, 150


class Total(NamedTuple):
    """A series that is the sum of some others."""

    series: int
    parts: Index
    sure: bool  # beyond doubt, and not only likely


class _Candidate(NamedTuple):
    series: int
    parts: Index
    tries: float  # how many such sums were looked at
    side: int = 0  # -1 or 1 if the parts are the run before or after it


def says_total(labels: Sequence[object]) -> Index:
    """Which labels have a word for a total, in any of some twenty languages."""
    texts = [label.lower().replace("\0", "") if isinstance(label, str) else "" for label in labels]
    # Digits are no part of any word, and without them a large panel has few distinct labels.
    stems = re.sub(r"[0-9]+", " ", "\0".join(texts)).split("\0") if texts else []
    worded = {stem for stem in set(stems) if _WORDS.search(stem)}
    return np.array([stem in worded for stem in stems], bool)


def find_totals(
    series: Index, periods: Index, values: Array, labels: Index | None = None, named: Index | None = None
) -> list[Total]:
    """The series that are sums of others, to within rounding.

    Parameters
    ----------
    series, periods, values : (rows,)
        Codes from 0, whole numbers from 0, and the response with NaN where it is missing.
    labels : (series, columns), optional
        The codes of each series' labels.
    named : (series,), optional
        Whether a label suggests a total.
    """
    count = int(series.max(initial=-1)) + 1
    if count < 2:
        return []
    table, order = _sampled(series, periods, values, count)
    named = np.zeros(count, bool) if named is None else named
    present = np.isfinite(table).sum(axis=0)
    if present.max(initial=0) < 2:
        return []
    full = np.nan_to_num(table[:, present == present.max()], posinf=0, neginf=0)
    order = alive = order[np.count_nonzero(full, axis=1)[order] > 0]
    unit, found = _unit(full), dict[int, tuple[Index, float]]()
    while alive.size > 1 and len(new := _round(table, full, alive, labels, named, unit)):
        found |= new
        alive = alive[~np.isin(alive, list(new))]
    covered = np.zeros(count, bool)
    for total, (parts, _) in found.items():
        covered[total] = covered[parts] = True
    # A table's totals account for most of it. One sum among many series is a fact about those few.
    share = covered.sum() / max(order.size, 1)
    bits = sum(bits for total, (_, bits) in found.items() if not named[total])
    likely = share > 0.6 and bits >= (LIKELY if table.shape[1] > 2 else LIKELY_IF_BRIEF)
    return [
        Total(total, parts, bool(named[total] or (bits >= SURE and share > 0.9)))
        for total, (parts, _) in found.items()
        if likely or named[total]
    ]


def _sampled(series: Index, periods: Index, values: Array, count: int) -> tuple[Array, Index]:
    """(series, some periods spread over the span), and the series in the order that the rows give them."""
    stride = max(series.size // 200_000, 1) | 1
    used = np.unique(periods[::stride])
    chosen = used[np.unique(np.linspace(0, used.size - 1, np.clip(_CELLS // count, 8, 256)).round().astype(int))]
    wanted = np.zeros(int(periods.max()) + 1, bool)
    wanted[chosen] = True
    rows = np.flatnonzero(wanted[periods])
    own, column = series[rows], (np.cumsum(wanted) - 1)[periods[rows]]
    table, place = np.full((count, chosen.size), np.nan), np.full(count, series.size)
    table[own, column] = values[rows]
    place[own[::-1]] = rows[::-1]
    # A series that starts late has its place among the others only in a period that they share.
    if (fullest := column == np.bincount(column).argmax()).sum() == count:
        place[own[fullest]] = rows[fullest]
    return table, place.argsort(kind="stable")


def _unit(table: Array) -> float:
    """The last decimal place that the values use."""
    some = table.ravel()[:: max(table.size // 5000, 1)]
    for unit in 10.0 ** -np.arange(7):
        if np.abs(some / unit - np.round(some / unit)).max(initial=0) < 1e-4:
            return float(unit)
    return 1e-7 * float(np.abs(some).mean())


def _slack(total: Array, parts: Array | int, unit: float) -> Array:
    """How far rounding could put a total from its parts' sum. Small counts must add up exactly."""
    rounding = unit * np.minimum((parts + 1) / 2, 1.5 * np.sqrt(parts + 1))
    return np.minimum(rounding, 0.02 * np.abs(total)) + 1e-6 * unit + 2e-7 * np.abs(total)


def _round(
    table: Array, full: Array, alive: Index, labels: Index | None, named: Index, unit: float
) -> dict[int, tuple[Index, float]]:
    """The totals that show among these series, each with its parts and evidence. Removing them may show more."""
    screen = full[:, :: -(-full.shape[1] // _SCREEN)][alive]
    candidates = [*_runs(screen, alive, unit), *_groups(screen, alive, labels, named, unit)]
    found: dict[int, tuple[Index, float]] = {}
    sides, used = set(), np.zeros(len(table), bool)

    def weigh(candidate: _Candidate) -> None:
        total, parts = candidate.series, candidate.parts
        if total in found or (parts.size == 1 and (named[parts[0]] or parts[0] in found)):
            return
        bits = _evidence(table[total], table[parts], unit) - (0 if named[total] else np.log2(candidate.tries))
        if bits >= PURSUED:
            found[total], used[parts] = (parts, bits), True
            sides.add(candidate.side)

    for candidate in (each for each in candidates if each.parts.size > 1 or named[each.series]):
        weigh(candidate)
    # Two equal series are no total, unless the table has subtotals and this is one of a group of one.
    for candidate in (each for each in candidates if each.parts.size == 1 and each.side in sides - {0}):
        if not used[candidate.parts[0]]:
            weigh(candidate._replace(tries=2))
    for candidate in () if found else _subsets(full[alive], alive, unit):
        weigh(candidate)
    return found or _named_together(table, alive, named, unit)


def _runs(screen: Array, alive: Index, unit: float) -> Iterator[_Candidate]:
    """Series that equal the run just before them or just after them, found by cumulative sums."""
    n, weights = len(alive), np.sqrt(np.arange(2, screen.shape[1] + 2))
    sums = np.concatenate([np.zeros((1, screen.shape[1])), screen.cumsum(axis=0)])
    own, ends, at = screen @ weights, sums @ weights, np.arange(n)
    order = ends.argsort(kind="stable")
    ranked = ends[order]
    for side, near in ((-1, at), (1, at + 1)):
        target = ends[near] + side * own
        above = ranked.searchsorted(target).clip(1, n)
        far = order[above - (target - ranked[above - 1] < ranked[above] - target)]
        size, kept = side * (far - near), np.flatnonzero(side * (far - near) > 0)
        for j in range(screen.shape[1]):
            if not kept.size:
                break
            miss = side * (sums[far[kept], j] - sums[near[kept], j]) - screen[kept, j]
            kept = kept[np.abs(miss) <= _slack(screen[kept, j], size[kept], unit)]
        # Nearly empty series match all the time, and could never give enough evidence.
        kept = kept[(n < 1000) | (np.log2(1 + np.abs(screen[kept]) / unit).sum(axis=1) > np.log2(n))]
        for i in kept:
            parts = alive[min(near[i], far[i]) : max(near[i], far[i])]
            yield _Candidate(int(alive[i]), parts, 2 if parts.size == n - 1 else 2 * n, side)


def _groups(screen: Array, alive: Index, labels: Index | None, named: Index, unit: float) -> Iterator[_Candidate]:
    """Series that equal the rest of those with which they share one label, all labels but one, or none."""
    width = 0 if labels is None else labels.shape[1]
    shared = {(), *((j,) for j in range(width)), *(tuple(k for k in range(width) if k != j) for j in range(width))}
    for columns in sorted(each for each in shared if len(each) < max(width, 1)):
        group = np.zeros(len(alive), np.int64)
        for codes in () if labels is None else labels[alive][:, columns].T:
            group = np.unique(group * (int(codes.max()) + 1) + codes, return_inverse=True)[1]
        size = np.bincount(group)[group] - 1
        kept = np.flatnonzero(size > 0)
        for values in screen.T:
            if kept.size:
                miss = np.bincount(group, values)[group[kept]] - 2 * values[kept]
                kept = kept[np.abs(miss) <= _slack(values[kept], size[kept], unit)]
        order = group.argsort(kind="stable") if kept.size else kept
        for i, start in zip(kept, group[order].searchsorted(group[kept]), strict=True):
            members = order[start : start + size[i] + 1]
            yield _Candidate(int(alive[i]), alive[members[members != i]], len(alive))
    plain = ~named[alive]
    whole = screen[plain].sum(axis=0)
    for i in np.flatnonzero(~plain):
        if plain.any() and (np.abs(whole - screen[i]) <= _slack(screen[i], int(plain.sum()), unit)).all():
            yield _Candidate(int(alive[i]), alive[plain], 1)


def _subsets(full: Array, alive: Index, unit: float) -> Iterator[_Candidate]:
    """Totals that lie anywhere, as in a sorted table: by trial of every subset, or else by least squares."""
    n, periods = full.shape
    if n <= _ALL_SUBSETS:
        masks = (np.arange(2**n)[:, None] >> np.arange(n) & 1).astype(bool)
        masks, screen = masks[masks.sum(axis=1) > 1], full[:, :_SCREEN]
        sums, sizes = masks @ screen, masks.sum(axis=1, keepdims=True)
        for i, own in enumerate(screen):
            near = np.flatnonzero(~masks[:, i] & (np.abs(sums[:, 0] - own[0]) <= _slack(own[0], n, unit)))
            for k in near[(np.abs(sums[near] - own) <= _slack(own, sizes[near], unit)).all(axis=1)][:4]:
                yield _Candidate(int(alive[i]), alive[masks[k]], n * 2.0 ** (n - 1))
    elif n <= min(_SOLVED, periods - 3):
        order = np.abs(full).sum(axis=1).argsort()
        r = np.linalg.qr(full[order].T, mode="r")
        # What is left of each series after all the smaller ones have explained what they can.
        explained = np.abs(np.diag(r)) <= np.linalg.norm(_slack(full[order], n, unit), axis=1) / 2
        for k in np.flatnonzero(explained)[:30]:
            basis = order[:k][~explained[:k]]
            weights = np.linalg.lstsq(full[basis].T, full[order[k]], rcond=None)[0].round()
            if np.isin(weights, (0, 1)).all() and weights.sum() > 1:
                yield _Candidate(int(alive[order[k]]), alive[basis[weights == 1]], n * 2.0 ** min(n - 1, 30))


def _named_together(table: Array, alive: Index, named: Index, unit: float) -> dict[int, tuple[Index, float]]:
    """Subtotals that sorting has parted from their series still add up to what those do."""
    totals, parts = alive[named[alive]], alive[~named[alive]]
    if not 1 < totals.size < parts.size:
        return {}
    bits = _evidence(np.nansum(table[totals], axis=0), table[parts], unit)
    return dict.fromkeys(totals.tolist(), (parts, bits)) if bits >= LIKELY else {}


def _evidence(total: Array, parts: Array, unit: float) -> float:
    """Bits from the level of the total, and then from each change that its parts follow. None if a period disagrees."""
    miss, gaps = total - np.nansum(parts, axis=0), np.isnan(parts).any(axis=0)
    agrees = np.abs(miss) <= _slack(total, len(parts), unit)
    # A part that is withheld may still be in the total.
    if (~agrees & ~np.isnan(total) & ~(gaps & (miss > 0))).any() or 2 * agrees.sum() < np.isfinite(total).sum():
        return 0.0
    telling = agrees & (np.count_nonzero(np.nan_to_num(parts), axis=0) >= min(len(parts), 2)) & (total != 0)
    if not telling.any():
        return 0.0
    changes = np.abs(np.diff(total[telling], prepend=0))
    # Series that are multiples of one another add up in every period if they do in one.
    if len(parts) > 1 and np.ptp(np.nan_to_num(parts[:, telling]) / total[telling], axis=1).max() < 1e-9:
        changes = changes[:1]
    return float(np.log2(1 + changes / (unit + 2 * np.abs(miss[telling]).max())).sum())


def describe_totals(totals: list[Total], columns: dict[str, Sequence[object]]) -> str:
    """The start of a message. `columns` has the labels of every series."""

    def name(series: int) -> str:
        return ", ".join(f"{column} {shown(labels[series])}" for column, labels in columns.items())

    first, *others = sorted(totals, key=lambda total: -total.parts.size)
    more = f" (and {len(others):,} more likewise, such as {name(others[0].series)})" if others else ""
    parts = f"{first.parts.size:,} others" if first.parts.size > 1 else "one other"
    return f"Among the series, {name(first.series)} is the sum of {parts}{more}"


def warn_of_totals(schema: "Schema", records: "Records") -> None:
    """Warn if the rows of a first fit hold a total beside its parts."""
    spec, members = schema.spec, schema.groups[0].members
    if spec.coordinates or len(members) < 2:
        return
    named = np.zeros(len(members), bool)
    for name, codes in zip(spec.groupings[0], members.T, strict=True):
        if schema.labels[name].index.dtype.kind == "O":
            named |= says_total(schema.labels[name].index.tolist())[codes]
    if totals := find_totals(records.groups[:, 0], records.period, records.columns[:, 0], members, named):
        labels = {name: list(each) for name, each in schema.group_labels(0, np.arange(len(members))).items()}
        remedy = "Leave such rows out, and get totals from forecast(h).aggregate()."
        warn(DataWarning(f"{describe_totals(totals, dict(labels))}, so sums of the series count twice. {remedy}"))
