/* A Co-Simulation step of a continuous model that fires its own transitions. */
#ifndef OWN_STEPS_H
#define OWN_STEPS_H

#if IS_LARGE
#include "sparse_crossing.h"
#else
#include "crossing.h"
#endif

/* Move on to time + step, or to an early return, and leave the time that was reached in the state. */
static Status own_step(Instance *self, double time, double step) {
    State *state = &self->state;
    Status status = STATUS_OK;
    Watched guards[MOST_RULES];
    double left = step, period = 0;
    for (int parts = 0; left > 0; parts++) {
        const double now = time + (step - left), wait = timer_wait(state, now, &period);
        double span = wait < left - slack(period, now) / 2 ? wait : left;
        int count = 0, crossed = NO_RULE;
        if (parts > MOST_IN_STEP) return endless(self, now, "more than " MOST_IN_STEP_TEXT " transitions in one step");
        for (int k = FIRST_RULES[state->mode]; k < end_of_rules(state); k++) {
            if (!RULES[k].has_guard || !is_armed(state, &RULES[k], now)) continue;
            const Reading reading = reading_of(self, &RULES[k], now);
            guards[count++] = (Watched){k, shift_of(reading) - RULES[k].constant, reading.noise};
        }
        if (seek(self, now, &span, span == step, guards, count, &crossed)) return STATUS_ERROR;
        left -= span;
        state->time = time + (step - left);
        if (ends_step(self, state->time, crossed, &status)) break;
    }
    return status;
}

#endif
