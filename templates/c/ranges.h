/* The warning for an input that leaves its range. A model without ranges compiles none of it. */
#ifndef RANGES_H
#define RANGES_H

#include "instance.h"

#if N_RANGES
/* Warn once in a run, of the first input that is found outside its range. */
static inline Status watch_ranges(Instance *self, double time) {
    State *state = &self->state;
    const double *inputs = state->z + MODES[state->mode].size;
    if (state->has_left_range) return STATUS_OK;
    for (const Range *range = RANGES; range < RANGES + N_RANGES; range++) {
        const double value = inputs[range->input];
        if (value >= range->low && value <= range->high) continue;
        state->has_left_range = 1;
        return report(self, STATUS_WARNING, "At time %g the input %s is %.15g, %s", time, range->name, value, range->complaint);
    }
    return STATUS_OK;
}
#else
#define watch_ranges(self, time) STATUS_OK
#endif

#endif
