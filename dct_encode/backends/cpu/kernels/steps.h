// One step of each kind of neuron. They round as their references in dct_encode/neuron do, so the spikes are the same.
#pragma once

#include "vectors.h"

// `general_step.leaked`: what an integer membrane keeps, in two parts that each stay exact in a float.
INLINE Vector leaked(Vector membrane, Vector leak) {
    const float steps = 4096;
    Vector high = round_down(membrane / steps) * steps;
    return high * leak + round_down(((membrane - high) * (leak * steps) + steps / 2) / steps);
}

// The new membrane of `lif.lif_step`. If it `rounds`, that of a `GeneralLIF` of integers with the same reset.
INLINE Vector lif_charge(Vector before, Vector current, Vector threshold, Vector leak, bool to_zero, bool rounds) {
    Mask fired = before > threshold;
    Vector kept = rounds ? leaked(before, leak) : leak * before;
    return to_zero ? where(fired, ZERO, kept) + current : kept + current - where(fired, threshold, ZERO);
}

// The spike of `signed.signed_step`, once the total has taken this step's current.
INLINE Vector signed_spike(Vector total, Vector count, Vector threshold) {
    Mask up = total > (count + 1) * threshold;
    Mask down = (count > 0) & (total < count * threshold);
    return where(up, ONE, where(down, -ONE, ZERO));
}

// The spike of `phase.phase_step`, for the part of the target that is still to be sent.
INLINE Vector phase_spike(Vector missing, Vector trigger) {
    return where(missing > trigger, ONE, where(-missing > trigger, -ONE, ZERO));
}
