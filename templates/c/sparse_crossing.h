/* Step a large model up to the first instant at which a guard becomes true. No Gramian of the guard can be kept at
   this size, so a step is judged by the guard's values and slopes at its two ends. */
#ifndef SPARSE_CROSSING_H
#define SPARSE_CROSSING_H

#include "guards.h"

static int is_clear(const Watched *guard, const double *start, const double *end, double step) {
    const Sparse *rows = RULES[guard->rule].rows;
    const double before = row_product(rows, 0, start) - guard->level, after = row_product(rows, 0, end) - guard->level;
    const double bulge = larger(magnitude(step * row_product(rows, 1, start) - (after - before)),
                                magnitude(step * row_product(rows, 1, end) - (after - before)));
    return after < 0 && larger(before, after) + bulge / 2 <= guard->noise;
}

/* Move on by `*span`, or until the guard `*crossed` is true, and leave the time taken in `*span`. */
static Status seek(Instance *self, double time, double *span, int is_whole, const Watched *guards, int count, int *crossed) {
    double *z = self->state.z, *start = self->start, left = *span, step = *span, share = INFINITY;
    const double longest = count ? LONGEST_STEPS[self->state.mode] / PARTS_OF_LONGEST : *span;
    (void)is_whole;
    for (int tries = 0; left > 0; tries++) {
        int clear = 1;
        if (tries == ATTEMPTS) return lost(self, time);
        step = smaller(smaller(step, left), longest);
        memcpy(start, z, sizeof self->state.z);
        if (plain_step(self, time, step)) return STATUS_ERROR;
        for (int k = 0; k < count; k++) clear &= is_clear(&guards[k], start, z, step);
        if (!clear && step > SHORTEST * *span) {
            memcpy(z, start, sizeof self->state.z);
            step /= 2;
            continue;
        }
        for (int k = 0; k < count; k++) {
            const double before = row_product(RULES[guards[k].rule].rows, 0, start) - guards[k].level;
            const double after = row_product(RULES[guards[k].rule].rows, 0, z) - guards[k].level;
            if (after >= 0 && before / (before - after) < share) share = before / (before - after), *crossed = guards[k].rule;
        }
        if (*crossed != NO_RULE) { /* in so short a step the state moves along a line */
            for (int i = 0; i < MODES[self->state.mode].size; i++) z[i] = start[i] + share * (z[i] - start[i]);
            *span = *span - left + share * step;
            break;
        }
        left -= step, step *= 2;
    }
    return STATUS_OK;
}

#endif
