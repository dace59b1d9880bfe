/* Steps of a sampled model. A sample is taken only when time moves on from it, so that the events and the inputs at
   its instant count. From then until the next one, the outputs are held and x is already the next state. */
#ifndef SAMPLES_H
#define SAMPLES_H

#include "guards.h"

static inline double time_of_sample(const State *state, double number) { return state->start + number * SAMPLE_TIME; }

static void take_sample(Instance *self) {
    State *state = &self->state;
    for (int i = 0; i < N_OUTPUTS; i++) state->held[i] = row_product(data_of(self, state->mode)->readout, i, state->z);
    memcpy(state->sampled, state->z, sizeof state->sampled);
    slope_at(self, state->mode, state->z, self->vectors[0]);
    memcpy(state->z, self->vectors[0], (size_t)MODES[state->mode].size * sizeof *state->z);
    state->is_held = 1, state->samples++;
}

/* In Model Exchange a sample is taken on leaving Event Mode. Another event at the same instant takes it back. */
static void take_back_sample(State *state) {
    if (!state->is_held || state->time > time_of_sample(state, state->samples - 1) + slack(SAMPLE_TIME, state->time)) return;
    memcpy(state->z, state->sampled, (size_t)MODES[state->mode].size * sizeof *state->z);
    state->is_held = 0, state->samples--;
}

/* Move on to time + step, or to an early return, and leave the time that was reached in the state. */
static Status own_step(Instance *self, double time, double step) {
    State *state = &self->state;
    const double end = time + step, near = slack(SAMPLE_TIME, end);
    Status status = STATUS_OK;
    if (time_of_sample(state, state->samples + MOST_SAMPLES) < end)
        return report(self, STATUS_ERROR, "The step to time %g holds more than %d samples. Take shorter steps.", end, MOST_SAMPLES);
    for (state->time = end;; take_sample(self)) {
        const double now = time_of_sample(state, state->samples);
        if (state->is_held) {
            if (now > end + near) return status;
            state->is_held = 0;
            if (ends_step(self, now, NO_RULE, &status) && now < end - near) state->time = now;
        }
        if (now >= state->time - near || status == STATUS_ERROR) return status;
    }
}

#endif
