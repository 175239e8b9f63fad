"""The kernels. Each follows its step function operation by operation, so that it rounds the same.

A program takes one block of a step's `size` neurons, in memory order. Each pattern comes with its length. Pointers move
on from step to step, so only an index within one step can outgrow 32 bits, and then the kernel is `WIDE`.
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
    initial: tl.tensor,
    initial_length: tl.tensor,
    thresholds: tl.tensor,
    thresholds_length: tl.tensor,
    leaks: tl.tensor,
    leaks_length: tl.tensor,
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
    threshold = tl.load(thresholds + i % thresholds_length)
    leak = tl.load(leaks + i % leaks_length)
    membrane = tl.load(initial + i % initial_length)
    for _ in range(steps):
        before = membrane
        membrane = _charged(before, _load(x, i, inside), threshold, leak, TO_ZERO)
        firing = before if DELAY else membrane
        _store(spikes, i, inside, (firing > threshold).to(tl.float32))
        x += size
        spikes += size
    _store(final, i, inside, membrane)


@triton.jit(do_not_specialize=["steps"])
def lif_backward(
    size: tl.tensor,
    steps: tl.tensor,
    x: tl.tensor,
    grad_spikes: tl.tensor,
    grad_final: tl.tensor,
    initial: tl.tensor,
    initial_length: tl.tensor,
    thresholds: tl.tensor,
    thresholds_length: tl.tensor,
    leaks: tl.tensor,
    leaks_length: tl.tensor,
    grad_x: tl.tensor,
    grad_initial: tl.tensor,
    grad_thresholds: tl.tensor,
    grad_leaks: tl.tensor,
    gamma: tl.tensor,
    DELAY: tl.constexpr,
    TO_ZERO: tl.constexpr,
    LEARNS: tl.constexpr,
    WIDE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Recomputes the membranes into `grad_x`, and then goes back through the steps."""
    i = _neurons(WIDE, BLOCK)
    inside = i < size
    threshold = tl.load(thresholds + i % thresholds_length)
    leak = tl.load(leaks + i % leaks_length)
    first = tl.load(initial + i % initial_length)
    after = first
    for _ in range(steps):
        after = _charged(after, _load(x, i, inside), threshold, leak, TO_ZERO)
        _store(grad_x, i, inside, after)
        x += size
        grad_x += size
        grad_spikes += size
    tl.debug_barrier()  # Another thread may read what this one stored.

    grad_threshold = tl.zeros_like(after)
    grad_leak = tl.zeros_like(after)
    grad = _load(grad_final, i, inside)
    for remaining in range(steps, 0, -1):
        grad_x -= size
        grad_spikes -= size
        before = tl.where(remaining > 1, _load(grad_x - size, i, inside & (remaining > 1)), first)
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
    totals: tl.tensor,
    totals_length: tl.tensor,
    counts: tl.tensor,
    counts_length: tl.tensor,
    thresholds: tl.tensor,
    thresholds_length: tl.tensor,
    spikes: tl.tensor,
    final_total: tl.tensor,
    final_count: tl.tensor,
    WIDE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """`signed_step`. Fills `spikes` and the final state."""
    i = _neurons(WIDE, BLOCK)
    inside = i < size
    threshold = tl.load(thresholds + i % thresholds_length)
    total = tl.load(totals + i % totals_length)
    count = tl.load(counts + i % counts_length)
    for _ in range(steps):
        total += _load(x, i, inside)
        up = total > (count + 1) * threshold
        down = (count > 0) & (total < count * threshold)
        spike = up.to(tl.float32) - down.to(tl.float32)
        count += spike
        _store(spikes, i, inside, spike)
        x += size
        spikes += size
    _store(final_total, i, inside, total)
    _store(final_count, i, inside, count)


@triton.jit(do_not_specialize=["steps", "length"])
def phase_forward(
    size: tl.tensor,
    steps: tl.tensor,
    x: tl.tensor,
    initial: tl.tensor,
    initial_length: tl.tensor,
    elapsed: tl.tensor,
    elapsed_length: tl.tensor,
    ranges: tl.tensor,
    ranges_length: tl.tensor,
    spikes: tl.tensor,
    final: tl.tensor,
    length: tl.tensor,
    trigger: tl.tensor,
    WIDE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """`phase_step`, of which `elapsed` steps have passed since the start. Fills `spikes` and the `final` value sent."""
    i = _neurons(WIDE, BLOCK)
    inside = i < size
    reach = tl.load(ranges + i % ranges_length)
    sent = tl.load(initial + i % initial_length)
    clock = tl.load(elapsed + i % elapsed_length).to(tl.int32)
    for _ in range(steps):
        active = (clock >= 0) & (clock < length)
        weight = tl.where(active, (126 - clock) << 23, 0).to(tl.float32, bitcast=True)  # Exactly 2^-(clock + 1).
        level = weight * reach
        missing = _load(x, i, inside) - sent
        spike = tl.where(active & (tl.abs(missing) > trigger * level), tl.where(missing > 0, 1.0, -1.0), 0.0)
        sent += spike * level
        _store(spikes, i, inside, spike)
        clock += 1
        x += size
        spikes += size
    _store(final, i, inside, sent)


@triton.jit(do_not_specialize=["steps"])
def generator(
    size: tl.tensor,
    steps: tl.tensor,
    currents: tl.tensor,
    rows: tl.tensor,
    shares: tl.tensor,
    bounds: tl.tensor,
    charges: tl.tensor,
    spikes: tl.tensor,
    HALVING: tl.constexpr,
    WIDE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """`generate`, with each step's current as a share of the row of `currents` that `rows` names. Fills `spikes`."""
    i = _neurons(WIDE, BLOCK)
    inside = i < size
    lower = tl.load(bounds)
    upper = tl.load(bounds + 1)
    negative = tl.load(charges)
    positive = tl.load(charges + 2)
    charge = tl.zeros([BLOCK], tl.float32)
    for step in range(steps):
        charge += _load(currents + tl.load(rows + step).to(tl.int64) * size, i, inside) * tl.load(shares + step)
        if HALVING:
            charge = tl.where(step > 0, 2 * charge, charge)
        up = charge > upper
        down = charge <= lower
        charge -= tl.where(up, positive, tl.where(down, negative, 0.0))
        _store(spikes, i, inside, up.to(tl.float32) - down.to(tl.float32))
        spikes += size
