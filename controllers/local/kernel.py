"""One EV's problem, solved exactly through the value π of stored energy.

Given π the steps fall apart, and each is a piecewise quadratic in (p, q) over the inverter's disc
(`_solve_step`). π is constant between the steps at which the battery is full or empty; it is found by
a root search on each such segment (`_fill`), and the segments by splitting at the worst breach of a
charge bound (`_split`). All of it lives in one file because numba's cache only notices changes to
the file of the function that it caches.
"""

import math

import numpy as np

from controllers.jit import compiled

# Columns of the table of EVs. Where energy is worth more than WORTH, the target yields, by up to SPARE.
INITIAL, TARGET, LOW, HIGH, P_MIN, P_MAX, KVA, ETA_IN, ETA_OUT, REACTIVE, SPARE, WORTH, YIELD = range(13)
# Columns of an EV's table of steps. The first four are kept as its warm start.
P, Q, VALUE, TOUCH, BUY, SELL, TILT_Q, CURVE_P, CURVE_Q, ENERGY, STALE = range(11)
P_LOW, P_HIGH, Q_LOW, Q_HIGH = range(11, 15)
WARM_COLUMNS = 4
# Columns of an EV's table of the rows that can be active for it.
_G, _H, _A, _W = range(4)

_ENERGY_KWH = 1e-9  # the root search aims for this
_ACCEPTED_KWH = 1e-5  # and fails beyond this
_PASSES = 6  # of mending the last solve's segments, before starting afresh


@compiled(inline="always")
def _quadratic(
    a: float, b: float, c: float, lp: float, lq: float, low: float, high: float, kva: float
) -> tuple[float, float, float]:
    """Minimise ½(a·p² + 2b·pq + c·q²) + lp·p + lq·q in the disc, with low ≤ p ≤ high.

    Returns p, q and −dp/dlp.
    """
    det = max(a * c - b * b, 1e-15 * a * c)
    p = (b * lq - c * lp) / det
    slope = c / det
    if not low < p < high:
        p, slope = min(max(p, low), high), 0.0
    q = -(lq + b * p) / c
    if p * p + q * q <= kva * kva:
        return p, q, slope
    shift = 0.0  # the disc's multiplier, by Newton's method on 1/‖(p, q)‖
    for _ in range(60):
        a1, c1 = a + shift, c + shift
        det = max(a1 * c1 - b * b, 1e-15 * a1 * c1)
        p, q = (b * lq - c1 * lp) / det, (b * lp - a1 * lq) / det
        norm = math.sqrt(p * p + q * q)
        if norm <= kva * (1 + 1e-13):
            break
        shift += (norm / kva - 1) * norm * norm * det / (c1 * p * p - 2 * b * p * q + a1 * q * q)
    if norm > kva:
        p, q = p * kva / norm, q * kva / norm
    if low < p < high:
        return p, q, q * q / (a1 * q * q - 2 * b * p * q + c1 * p * p)
    p = min(max(p, low), high)
    room = math.sqrt(max(kva * kva - p * p, 0.0))
    return p, min(max(-(lq + b * p) / c, -room), room), 0.0


@compiled(inline="always")
def _line_search(
    rows: np.ndarray, first: int, end: int, at: tuple, move: tuple, slope: float, curve: float
) -> float:
    """The best share of `move` from `at`. `slope` and `curve` are those of the cost without its rows."""
    below, above, share = 0.0, 1.0, 1.0
    for _ in range(60):
        derivative, second = slope + curve * share, curve
        for j in range(first, end):
            rate = rows[j, _G] * move[0] + rows[j, _H] * move[1]
            price = rows[j, _W] * (rows[j, _G] * at[0] + rows[j, _H] * at[1] + rows[j, _A] + share * rate)
            if price > 0:
                derivative += price * rate
                second += rows[j, _W] * rate * rate
        if derivative > 0:
            above = share
        else:
            below = share
        following = share - derivative / second
        if abs(following - share) <= 1e-13 * share or above - below <= 1e-15:
            break
        share = following if below < following < above else (below + above) / 2
    return share


@compiled(inline="always")
def _solve_step(
    steps: np.ndarray, t: int, rows: np.ndarray, first: int, end: int, cost: tuple, box: tuple
) -> float:
    """Newton's method on the set of active rows. Moves the step's (p, q); returns −dp/dprice, or NaN."""
    price, curve_p = cost
    low, high, kva = box
    tilt_q, curve_q, q_low, q_high = steps[t, TILT_Q], steps[t, CURVE_Q], steps[t, Q_LOW], steps[t, Q_HIGH]
    p, q = min(max(steps[t, P], low), high), min(max(steps[t, Q], q_low), q_high)
    for attempt in range(100):
        a, b, c, lp, lq = curve_p, 0.0, curve_q, price, tilt_q
        for j in range(first, end):
            g, h, w = rows[j, _G], rows[j, _H], rows[j, _W]
            row_price = w * (g * p + h * q + rows[j, _A])
            if row_price > 0:
                a, b, c = a + w * g * g, b + w * g * h, c + w * h * h
                lp, lq = lp + w * rows[j, _A] * g, lq + w * rows[j, _A] * h
        new_p, new_q, slope = _quadratic(a, b, c, lp, lq, low, high, kva)
        if not q_low <= new_q <= q_high:  # by convexity, the optimum is then on the bound that this breaks
            new_q = min(max(new_q, q_low), q_high)
            chord, free_p = math.sqrt(max(kva * kva - new_q * new_q, 0.0)), -(lp + b * new_q) / a
            new_p = min(max(min(max(free_p, -chord), chord), low), high)
            slope = 1 / a if new_p == free_p else 0.0
        same = True
        for j in range(first, end):
            before = rows[j, _W] * (rows[j, _G] * p + rows[j, _H] * q + rows[j, _A])
            after = rows[j, _W] * (rows[j, _G] * new_p + rows[j, _H] * new_q + rows[j, _A])
            same &= (before > 0) == (after > 0)
        dp, dq = new_p - p, new_q - q
        # On the inverter's rim, rounding hides the gain of a very short move from the line search.
        if same or abs(dp) + abs(dq) <= (1e-11 if attempt < 20 else 1e-5) * kva:
            steps[t, P], steps[t, Q] = new_p, new_q
            return slope
        if abs(dp) <= 1e-13 * kva:  # rounding in p would outweigh all that free q has to gain
            p, dp = new_p, 0.0
        along = (price + curve_p * p) * dp + (tilt_q + curve_q * q) * dq
        share = _line_search(rows, first, end, (p, q), (dp, dq), along, curve_p * dp**2 + curve_q * dq**2)
        # Going a hair past the best point settles on which side of a row's kink it lies.
        # The hair grows, since rounding can swallow it.
        share = min(share * (1 + 1e-9) + 1e-13 * 2.0 ** min(attempt, 36), 1.0)
        p, q = p + share * dp, q + share * dq
    return math.nan


@compiled(inline="always")
def _respond(
    ev: np.ndarray,
    steps: np.ndarray,
    rows: np.ndarray,
    starts: np.ndarray,
    span: tuple,
    value: float,
    common: tuple,
) -> tuple[float, float]:
    """Solve the steps of `span` at one value of energy. Returns the energy stored and its derivative."""
    hours = common[0]
    gain_in, gain_out = hours * ev[ETA_IN], hours / ev[ETA_OUT]
    # Where stored energy is a burden, losses would pay, and the cost would not be convex in p.
    # Valuing both directions alike there keeps one net power in each step.
    worth_in, worth_out = value * gain_in, value * (gain_out if value > 0 else gain_in)
    energy = derivative = 0.0
    for t in range(span[0], span[1]):
        buy, sell = steps[t, BUY] - worth_in, steps[t, SELL] - worth_out
        least, most = steps[t, P_LOW], steps[t, P_HIGH]
        kinked, charging = buy != sell and least < 0 < most, least >= 0 or (most > 0 and steps[t, P] >= 0)
        for _ in range(2):
            low = 0.0 if kinked and charging else least
            high = 0.0 if kinked and not charging else most
            cost = (buy if charging else sell, steps[t, CURVE_P])
            slope = _solve_step(steps, t, rows, starts[t], starts[t + 1], cost, (low, high, ev[KVA]))
            if not kinked or steps[t, P] != 0 or math.isnan(slope):
                break
            charging = not charging
        gain = gain_in if steps[t, P] > 0 else gain_out
        steps[t, VALUE], steps[t, ENERGY] = value, gain * steps[t, P]
        energy += steps[t, ENERGY]
        derivative += slope * gain * (gain if value > 0 else gain_in)
    return energy, derivative


@compiled()
def _fill(
    ev: np.ndarray,
    steps: np.ndarray,
    rows: np.ndarray,
    starts: np.ndarray,
    span: tuple,
    wanted: tuple,
    common: tuple,
) -> bool:
    """Find the value at which the span stores what is `wanted`: 0 unless its least or its most binds."""
    firm, most, spare = wanted
    value = steps[(span[0] + span[1]) // 2, VALUE]
    below, above, short, surplus = -math.inf, math.inf, 0.0, 0.0
    stride, last_miss = 0.0, math.inf
    for attempt in range(400):
        energy, derivative = _respond(ev, steps, rows, starts, span, value, common)
        if math.isnan(derivative):
            return False
        short_kwh = min(max((value - ev[WORTH]) * ev[YIELD], 0.0), spare)
        least, derivative = firm - short_kwh, derivative + ev[YIELD] * (0 < short_kwh < spare)
        miss = energy - (least if value > 0 else most if value < 0 else min(max(energy, least), most))
        if abs(miss) <= _ENERGY_KWH:
            return True
        if miss < 0:
            below, short = value, miss
        else:
            above, surplus = value, miss
        following = value - miss / derivative
        if math.isinf(above - below):
            stride = (
                4 * stride or (abs(steps[span[0], BUY]) / 8 + steps[span[0], CURVE_P] * ev[KVA]) / common[0]
            )
            following = min(max(following, value - stride), value + stride)
        elif above - below <= 4e-16 * abs(value):
            break
        elif not below < following < above or abs(miss) > 0.9 * last_miss:
            share = short / (short - surplus) if attempt % 2 else 0.5
            following = below + (above - below) * min(max(share, 0.1), 0.9)
        last_miss = abs(miss)
        value = 0.0 if least < most and following * value < 0 else following
    return abs(miss) <= _ACCEPTED_KWH


@compiled()
def _split(
    ev: np.ndarray, steps: np.ndarray, rows: np.ndarray, starts: np.ndarray, stay: tuple, common: tuple
) -> bool:
    """Solve each stale segment. Where it breaks a charge bound most, the optimum touches that bound."""
    first, soc = stay[0], ev[INITIAL]
    while first < stay[1]:
        end = first + 1
        while end < stay[1] and steps[end - 1, TOUCH] == 0:
            end += 1
        least = most = ev[HIGH] if steps[end - 1, TOUCH] > 0 else ev[LOW]
        spare = 0.0
        if end == stay[1]:
            least, most, spare = max(ev[TARGET], ev[LOW]), ev[HIGH], ev[SPARE]
        if steps[first, STALE]:
            if not _fill(ev, steps, rows, starts, (first, end), (least - soc, most - soc, spare), common):
                return False
            level, worst, where, side = soc, 10 * _ENERGY_KWH, -1, 0.0
            for t in range(first, end - 1):
                level += steps[t, ENERGY]
                breach = max(level - ev[HIGH], ev[LOW] - level)
                if breach > worst:
                    worst, where, side = breach, t, 1.0 if level > ev[HIGH] else -1.0
            if where >= 0:
                steps[where, TOUCH] = side
                continue
            steps[first:end, STALE] = 0
        first, soc = end, least
    return True


@compiled()
def _solve_ev(
    ev: np.ndarray, steps: np.ndarray, rows: np.ndarray, starts: np.ndarray, stay: tuple, common: tuple
) -> bool:
    """Start from the last solve's segments, and merge those whose values are in the wrong order."""
    steps[:, STALE] = 1
    for _ in range(_PASSES):
        if not _split(ev, steps, rows, starts, stay, common):
            break
        settled, first = True, stay[0]
        for t in range(stay[0], stay[1] - 1):
            # Energy is worth more after the battery is full, and less after it is empty.
            rise = steps[t + 1, VALUE] - steps[t, VALUE]
            if steps[t, TOUCH] * rise < -1e-6 * common[1] * ev[KVA]:
                steps[t, TOUCH], steps[first, STALE], settled = 0, 1, False
            elif steps[t, TOUCH]:
                first = t + 1
        if settled:
            return True
        for t in range(stay[0], stay[1] - 1):
            if steps[t, TOUCH] == 0:
                steps[t + 1, STALE] = steps[t, STALE]
    steps[:, TOUCH], steps[:, VALUE], steps[:, STALE] = 0, 0, 1
    return _split(ev, steps, rows, starts, stay, common)


@compiled(nogil=True)
def solve_fleet(
    chosen: np.ndarray,  # (n,) the EVs to solve
    evs: np.ndarray,  # (N, 13)
    stays: np.ndarray,  # (N, 2) first and end step
    warm: np.ndarray,  # (N, T, WARM_COLUMNS)
    bounds: tuple,  # (N, T) complex twice, or both empty
    weights: tuple,  # step hours, κ, reactive weight
    tariff: np.ndarray,  # (2, T) per kW drawn and delivered
    charges: np.ndarray,  # (n, T) complex, per kW and kvar on top of it
    rho: np.ndarray,  # (n, T)
    site: np.ndarray,  # (N,)
    cells: tuple,  # Γ + jΞ by site and step, as a sparse matrix's pointers, rows and values
    row_weight: np.ndarray,  # (M,)
    ev_weight: np.ndarray,  # (n,)
    offset: np.ndarray,  # (n, M) a
    plans: np.ndarray,  # (n, T) complex, on return
    solved: np.ndarray,  # (n,) on return
) -> None:
    """Each EV minimises its cost + charges + ½·rho·(p² + q²) + ½·Σ weight·max(0, Γp + Ξq + a)²."""
    hours, kappa, reactive_weight = weights
    pointer, row_of, effect = cells
    horizon, (low, high) = warm.shape[1], bounds
    own = np.zeros((horizon, Q_HIGH + 1))
    rows, starts = np.empty((len(row_weight), 4)), np.empty(horizon + 1, np.int64)
    for i, n in enumerate(chosen):
        ev, count = evs[n], 0
        for t in range(stays[n, 0], stays[n, 1]):
            for column in range(WARM_COLUMNS):
                own[t, column] = warm[n, t, column]
            own[t, P_LOW], own[t, P_HIGH] = ev[P_MIN], ev[P_MAX]
            own[t, Q_LOW], own[t, Q_HIGH] = -math.inf, math.inf
            if len(low):
                own[t, P_LOW] = min(max(ev[P_MIN], low[n, t].real), ev[P_MAX])
                own[t, P_HIGH] = max(min(ev[P_MAX], high[n, t].real), own[t, P_LOW])
                own[t, Q_LOW], own[t, Q_HIGH] = low[n, t].imag, high[n, t].imag
            starts[t], by_rows, cell = count, 0.0, site[n] * horizon + t
            for k in range(pointer[cell], pointer[cell + 1]):
                j, g, h = row_of[k], effect[k].real, effect[k].imag * ev[REACTIVE]
                if offset[i, j] + (abs(g) + abs(h)) * ev[KVA] > 0:
                    rows[count, _G], rows[count, _H], rows[count, _A] = g, h, offset[i, j]
                    rows[count, _W] = row_weight[j] * ev_weight[i]
                    by_rows += rows[count, _W] * h * h
                    count += 1
            own[t, BUY], own[t, SELL] = tariff[0, t] + charges[i, t].real, tariff[1, t] + charges[i, t].real
            own[t, TILT_Q], own[t, CURVE_P] = charges[i, t].imag * ev[REACTIVE], 2 * kappa + rho[i, t]
            # Free reactive power has no unique optimum. A trace of cost picks the least that serves.
            own[t, CURVE_Q] = max(2 * reactive_weight + rho[i, t], 1e-8 * by_rows or 1e-8 * kappa)
        starts[stays[n, 1]] = count
        solved[i] = _solve_ev(ev, own, rows, starts, (stays[n, 0], stays[n, 1]), (hours, 2 * kappa))
        plans[i] = 0
        for t in range(stays[n, 0], stays[n, 1]):
            plans[i, t] = complex(own[t, P], own[t, Q])
            for column in range(WARM_COLUMNS):
                warm[n, t, column] = own[t, column]
