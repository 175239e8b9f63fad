"""The kernels. Each follows its step function operation by operation, so that it rounds the same.

A program takes one block of a step's `size` neurons, in memory order. A value that broadcasts over them comes as the
three fields of a `Pattern`. Pointers move on from step to step, so only an index within one step can outgrow 32 bits,
and then the kernel is `WIDE`.
"""

import triton
import triton.language as tl


@triton.jit
def _neurons(WIDE: tl.constexpr, BLOCK: tl.constexpr) -> tl.tensor:
    program = tl.program_id(0)
    if WIDE:
        program = program.to(tl.int64)
    return program * BLOCK + tl.arange(0, BLOCK)


@triton.jit
def _spread(values: tl.tensor, repeats: tl.tensor, number: tl.tensor, i: tl.tensor) -> tl.tensor:
    return tl.load(values + i // repeats % number)


@triton.jit
def _load(step: tl.tensor, i: tl.tensor, inside: tl.tensor) -> tl.tensor:
    return tl.load(step + i, mask=inside, other=0).to(tl.float32)


@triton.jit
def _store(step: tl.tensor, i: tl.tensor, inside: tl.tensor, values: tl.tensor) -> None:
    tl.store(step + i, values.to(step.dtype.element_ty), mask=inside)


@triton.jit
def _charged(
    before: tl.tensor, current: tl.tensor, threshold: tl.tensor, leak: tl.tensor, TO_ZERO: tl.constexpr
) -> tl.tensor:
    fired = (before > threshold).to(tl.float32)
    return leak * before * (1 - fired) + current if TO_ZERO else leak * before + current - threshold * fired


@triton.jit(do_not_specialize=["steps"])
def lif_forward(
    size: tl.tensor,
    steps: tl.tensor,
    x: tl.tensor,
    x_stride: tl.tensor,
    initial: tl.tensor,
    initial_repeats: tl.tensor,
    initial_number: tl.tensor,
    thresholds: tl.tensor,
    thresholds_repeats: tl.tensor,
    thresholds_number: tl.tensor,
    leaks: tl.tensor,
    spikes: tl.tensor,
    final: tl.tensor,
    DELAY: tl.constexpr,
    TO_ZERO: tl.constexpr,
    WIDE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """`lif_step`. Fills `spikes` and the `final` membrane."""
    i = _neurons(WIDE, BLOCK)
    inside = i < size
    threshold = _spread(thresholds, thresholds_repeats, thresholds_number, i)
    leak = tl.load(leaks)
    membrane = _spread(initial, initial_repeats, initial_number, i)
    for _ in range(steps):
        before = membrane
        membrane = _charged(before, _load(x, i, inside), threshold, leak, TO_ZERO)
        firing = before if DELAY else membrane
        _store(spikes, i, inside, (firing > threshold).to(tl.float32))
        x += x_stride
        spikes += size
    _store(final, i, inside, membrane)


@triton.jit(do_not_specialize=["steps"])
def lif_backward(
    size: tl.tensor,
    steps: tl.tensor,
    x: tl.tensor,
    x_stride: tl.tensor,
    initial: tl.tensor,
    initial_repeats: tl.tensor,
    initial_number: tl.tensor,
    thresholds: tl.tensor,
    thresholds_repeats: tl.tensor,
    thresholds_number: tl.tensor,
    leaks: tl.tensor,
    gamma: tl.tensor,
    grad_spikes: tl.tensor,
    grad_stride: tl.tensor,
    grad_final: tl.tensor,
    membranes: tl.tensor,
    grad_x: tl.tensor,
    grad_initial: tl.tensor,
    grad_thresholds: tl.tensor,
    grad_leaks: tl.tensor,
    FINAL: tl.constexpr,
    LEARNS: tl.constexpr,
    DELAY: tl.constexpr,
    TO_ZERO: tl.constexpr,
    WIDE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Recomputes the `membranes`, which may lie in `grad_x`, and then goes back through the steps."""
    i = _neurons(WIDE, BLOCK)
    inside = i < size
    threshold = _spread(thresholds, thresholds_repeats, thresholds_number, i)
    leak = tl.load(leaks)
    first = _spread(initial, initial_repeats, initial_number, i)
    after = first
    for _ in range(steps):
        after = _charged(after, _load(x, i, inside), threshold, leak, TO_ZERO)
        _store(membranes, i, inside, after)
        x += x_stride
        membranes += size
        grad_x += size
        grad_spikes += grad_stride
    tl.debug_barrier()  # Another thread may read what this one stored.

    grad_threshold = tl.zeros_like(after)
    grad_leak = tl.zeros_like(after)
    grad = _load(grad_final, i, inside) if FINAL else tl.zeros_like(after)
    for remaining in range(steps, 0, -1):
        membranes -= size
        grad_x -= size
        grad_spikes -= grad_stride
        before = tl.where(remaining > 1, _load(membranes - size, i, inside & (remaining > 1)), first)
        firing = before if DELAY else after
        ratio = tl.div_rn(firing - threshold, threshold)
        slope = tl.maximum(1 - tl.abs(ratio), 0.0, propagate_nan=tl.PropagateNan.ALL)
        through_spike = tl.div_rn(_load(grad_spikes, i, inside) * gamma * slope, threshold)
        if not DELAY:
            grad += through_spike
        _store(grad_x, i, inside, grad)
        fired = (before > threshold).to(tl.float32)
        kept = grad * (1 - fired) if TO_ZERO else grad
        if LEARNS:
            grad_threshold -= through_spike * (1 + ratio) + kept * fired
            grad_leak += kept * before
        grad = kept * leak
        if DELAY:  # That spike came from the membrane before this step.
            grad += through_spike
        after = before
    _store(grad_initial, i, inside, grad)
    if LEARNS:
        _store(grad_thresholds, i, inside, grad_threshold)
        _store(grad_leaks, i, inside, grad_leak)


@triton.jit(do_not_specialize=["steps"])
def signed_forward(
    size: tl.tensor,
    steps: tl.tensor,
    x: tl.tensor,
    x_stride: tl.tensor,
    totals: tl.tensor,
    totals_repeats: tl.tensor,
    totals_number: tl.tensor,
    counts: tl.tensor,
    counts_repeats: tl.tensor,
    counts_number: tl.tensor,
    thresholds: tl.tensor,
    thresholds_repeats: tl.tensor,
    thresholds_number: tl.tensor,
    spikes: tl.tensor,
    final_total: tl.tensor,
    final_count: tl.tensor,
    WIDE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """`signed_step`. Fills `spikes` and the final state."""
    i = _neurons(WIDE, BLOCK)
    inside = i < size
    threshold = _spread(thresholds, thresholds_repeats, thresholds_number, i)
    total = _spread(totals, totals_repeats, totals_number, i)
    count = _spread(counts, counts_repeats, counts_number, i)
    for _ in range(steps):
        total += _load(x, i, inside)
        up = total > (count + 1) * threshold
        down = (count > 0) & (total < count * threshold)
        spike = up.to(tl.float32) - down.to(tl.float32)
        count += spike
        _store(spikes, i, inside, spike)
        x += x_stride
        spikes += size
    _store(final_total, i, inside, total)
    _store(final_count, i, inside, count)


@triton.jit
def _through_count(grad: tl.tensor, total: tl.tensor, threshold: tl.tensor) -> tl.tensor:
    return tl.where(tl.div_rn(total, threshold) > 0.5, tl.div_rn(grad, threshold), 0.0)


@triton.jit(do_not_specialize=["steps"])
def signed_backward(
    size: tl.tensor,
    steps: tl.tensor,
    x: tl.tensor,
    x_stride: tl.tensor,
    initial: tl.tensor,
    initial_repeats: tl.tensor,
    initial_number: tl.tensor,
    thresholds: tl.tensor,
    thresholds_repeats: tl.tensor,
    thresholds_number: tl.tensor,
    grad_spikes: tl.tensor,
    grad_stride: tl.tensor,
    grad_final: tl.tensor,
    totals: tl.tensor,
    grad_x: tl.tensor,
    grad_initial: tl.tensor,
    FINAL: tl.constexpr,
    WIDE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Recomputes the `totals`, which may lie in `grad_x`, and then goes back through the steps."""
    i = _neurons(WIDE, BLOCK)
    inside = i < size
    threshold = _spread(thresholds, thresholds_repeats, thresholds_number, i)
    first = _spread(initial, initial_repeats, initial_number, i)
    total = first
    for _ in range(steps):
        total += _load(x, i, inside)
        _store(totals, i, inside, total)
        x += x_stride
        totals += size
        grad_x += size
        grad_spikes += grad_stride
    tl.debug_barrier()  # Another thread may read what this one stored.

    # Each total adds to one step's growth of the count, and takes away from the next one's.
    grad = _load(grad_final, i, inside) if FINAL else tl.zeros_like(total)
    of_next_spike = tl.zeros_like(total)
    for _ in range(steps):
        totals -= size
        grad_x -= size
        grad_spikes -= grad_stride
        total = _load(totals, i, inside)
        of_spike = _load(grad_spikes, i, inside)
        grad += _through_count(-of_next_spike, total, threshold)
        grad += _through_count(of_spike, total, threshold)
        _store(grad_x, i, inside, grad)
        of_next_spike = of_spike
    _store(grad_initial, i, inside, grad + _through_count(-of_next_spike, first, threshold))


@triton.jit(do_not_specialize=["steps", "start", "length"])
def phase_forward(
    size: tl.tensor,
    steps: tl.tensor,
    x: tl.tensor,
    x_stride: tl.tensor,
    initial: tl.tensor,
    initial_repeats: tl.tensor,
    initial_number: tl.tensor,
    clocks: tl.tensor,
    clocks_repeats: tl.tensor,
    clocks_number: tl.tensor,
    ranges: tl.tensor,
    ranges_repeats: tl.tensor,
    ranges_number: tl.tensor,
    start: tl.tensor,
    length: tl.tensor,
    trigger: tl.tensor,
    spikes: tl.tensor,
    final: tl.tensor,
    WIDE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """`phase_step`. Fills `spikes` and the `final` value sent."""
    i = _neurons(WIDE, BLOCK)
    inside = i < size
    reach = _spread(ranges, ranges_repeats, ranges_number, i)
    sent = _spread(initial, initial_repeats, initial_number, i)
    phase = _spread(clocks, clocks_repeats, clocks_number, i).to(tl.int32) - start
    for _ in range(steps):
        active = (phase >= 0) & (phase < length)
        worth = tl.where(active, (126 - phase) << 23, 0).to(tl.float32, bitcast=True)  # Exactly 2^-(phase + 1).
        level = worth * reach
        missing = _load(x, i, inside) - sent
        spike = tl.where(active & (tl.abs(missing) > trigger * level), tl.where(missing > 0, 1.0, -1.0), 0.0)
        sent += spike * level
        _store(spikes, i, inside, spike)
        phase += 1
        x += x_stride
        spikes += size
    _store(final, i, inside, sent)


@triton.jit(do_not_specialize=["steps"])
def generator(
    size: tl.tensor,
    steps: tl.tensor,
    currents: tl.tensor,
    rows: tl.tensor,
    bounds: tl.tensor,
    charges: tl.tensor,
    spikes: tl.tensor,
    HALVING: tl.constexpr,
    WIDE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """`generate`, with each step's current from the row of `currents` that `rows` names. Fills `spikes`."""
    i = _neurons(WIDE, BLOCK)
    inside = i < size
    lower = tl.load(bounds)
    upper = tl.load(bounds + 1)
    negative = tl.load(charges)
    positive = tl.load(charges + 2)
    charge = tl.zeros([BLOCK], tl.float32)
    for step in range(steps):
        charge += _load(currents + tl.load(rows + step).to(tl.int64) * size, i, inside)
        if HALVING:
            charge = tl.where(step > 0, 2 * charge, charge)
        up = charge > upper
        down = charge <= lower
        charge -= tl.where(up, positive, tl.where(down, negative, 0.0))
        _store(spikes, i, inside, up.to(tl.float32) - down.to(tl.float32))
        spikes += size
