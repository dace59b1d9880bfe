/* What the importer drives: the Co-Simulation step, and the events of Model Exchange. */
#ifndef STEPPING_H
#define STEPPING_H

#include "events.h"
#include "ranges.h"
#if IS_SAMPLED
#include "samples.h"
#elif N_RULES
#include "own_steps.h"
#endif

/* Warn once when the time since the start has passed the horizon. */
static inline Status watch_horizon(Instance *self) {
    State *state = &self->state;
    if (HORIZON == 0 || state->is_past_horizon) return STATUS_OK;
    if (state->time - state->start <= HORIZON * (1 + 1e-9) + 4 * DBL_EPSILON * magnitude(state->start)) return STATUS_OK;
    state->is_past_horizon = 1;
    return report(self, STATUS_WARNING, "At time %g the run is longer than the horizon of %g s. The error bound no "
                  "longer holds.", state->time, HORIZON);
}

/* After an accepted step. Trial values of a solver, and of an importer's iteration, draw no warning. */
static inline Status watch_conditions(Instance *self) {
    const Status status = watch_ranges(self, self->state.time);
    return worse(status, watch_horizon(self));
}

static Status leave_initialization(Instance *self, const char *function) {
    if (allows(self, INITIALIZING)) self->state.start = self->state.entered = self->state.time;
    return enter(self, function, INITIALIZING, self && self->state.kind == CO_SIMULATION ? STEPPING : EVENT_MODE);
}

static Status enter_event_mode(Instance *self, const char *function) {
    if (!allows(self, RUNNING) || self->state.kind == CO_SIMULATION) return wrong_phase(self, function);
    State *state = &self->state;
    Status status = STATUS_OK;
#if IS_SAMPLED
    if (state->phase == CONTINUOUS) take_back_sample(state), status = own_step(self, state->time, 0);
#elif N_RULES
    if (state->phase == CONTINUOUS) note_due(self, state->time, NO_RULE);
#endif
    state->phase = EVENT_MODE;
    show_triggers(state);
    return status;
}

/* It shows whether a solver has moved x, in an importer that leaves the time behind. */
static double sum_of_states(const State *state) {
    double sum = 0;
    for (int i = 0; !IS_SAMPLED && i < MODES[state->mode].size; i++) sum += state->z[i];
    return sum;
}

static Status enter_continuous_mode(Instance *self, const char *function) {
    if (!exchanges(self, EVENT_MODE)) return wrong_phase(self, function);
    self->state.phase = CONTINUOUS;
    self->state.previewing = 0;
    self->state.resumed = self->state.time;
    self->state.resumed_sum = sum_of_states(&self->state);
#if IS_SAMPLED
    if (!self->state.is_held) take_sample(self);
#endif
    return STATUS_OK;
}

#if HAS_OWN_STEPS
/* The time by which samples and timers are reckoned. */
static inline double present(const State *state) {
    return state->kind != MODEL_EXCHANGE && state->has_started ? state->own_time : state->time;
}
#endif

/* The time of the next event that is known in advance; infinity if there is none. */
static double next_event_time(const State *state) {
#if IS_SAMPLED
    return state->kind == MODEL_EXCHANGE ? time_of_sample(state, state->samples + !state->is_held) : INFINITY;
#elif N_RULES
    double period;
    return state->time + timer_wait(state, present(state), &period);
#else
    (void)state;
    return INFINITY;
#endif
}

/* Whether something waits for Event Mode. */
static int needs_event_mode(Instance *self) {
    const State *state = &self->state;
#if IS_SAMPLED
    if (state->kind == MODEL_EXCHANGE && state->time >= next_event_time(state) - slack(SAMPLE_TIME, state->time)) return 1;
#endif
#if N_RULES && !IS_SAMPLED /* A guard whose timer has run out gets its indicator only in Event Mode. Not every importer
                              enters that at the time that it was told. */
    for (int k = FIRST_RULES[state->mode]; k < end_of_rules(state); k++)
        if (state->shifts[k - FIRST_RULES[state->mode]] == INFINITY && is_armed(state, &RULES[k], state->time)) return 1;
#endif
#if HAS_OWN_STEPS
    if (first_due(self, state->time, state->crossed) != NO_RULE) return 1;
#endif
    return state->pending;
}

/* An indicator is positive while the guard in its place, among the active mode's rules, is false. The last one is
   negative while an outside event waits, since some importers enter Event Mode only for an indicator. It waits until
   the solver has moved on, or one that is just being restarted would see no change of sign. */
static double event_indicator(Instance *self, int index) {
    const State *state = &self->state;
    if (index == N_INDICATORS - 1) return state->pending && (state->time > state->resumed || sum_of_states(state) != state->resumed_sum) ? -1 : 1;
#if N_RULES && !IS_SAMPLED
    const int k = FIRST_RULES[state->mode] + index;
    if (k < end_of_rules(state) && RULES[k].has_guard && state->shifts[index] != INFINITY)
        return state->shifts[index] - RULES[k].constant - row_product(rows_of(self, &RULES[k]), 0, state->z);
#endif
    return 1;
}

/* The event iteration. One round always settles it. Some importers restart their solver only if the states or their
   nominal values are said to have changed, so `restarts` asks for the latter after every change of mode. */
static Status update_discrete_states(Instance *self, int *states_changed, int *restarts) {
    State *state = &self->state;
    double *before = self->vectors[1];
    const int old_mode = state->mode, old_size = MODES[old_mode].size;
    memcpy(before, state->z, sizeof state->z);
    if (state->kind == MODEL_EXCHANGE) state->has_started = 1;
#if HAS_OWN_STEPS
    const Status status = act_on_events(self, present(state));
    for (int k = FIRST_RULES[state->mode]; k < end_of_rules(state); k++) /* an indicator may jump only at an event */
        state->shifts[k - FIRST_RULES[state->mode]] =
            is_armed(state, &RULES[k], present(state)) ? shift_of(reading_of(self, &RULES[k], present(state))) : INFINITY;
#else
    const Status status = apply_events(self, state->time);
#endif
    state->told_mode = state->mode;
    *restarts = state->kind == MODEL_EXCHANGE && N_CONTINUOUS > 0 && state->mode != old_mode;
    *states_changed = 0;
    for (int i = 0; i < N_CONTINUOUS; i++)
        *states_changed |= (i < old_size ? before[i] : 0) != (i < MODES[state->mode].size ? state->z[i] : 0);
    return status;
}

static inline Status do_step(Instance *self, const char *function, double time, double step) {
    if (!allows(self, STEPPING)) return wrong_phase(self, function);
    State *state = &self->state;
    Status status = STATUS_OK;
    if (!(step > 0 && isfinite(time + step)))
        return report(self, STATUS_ERROR, "%s: the time and the step must be finite, and the step positive.", function);
#if HAS_OWN_STEPS
    const double host_time = time, host_step = step;
    to_own_time(state, &time, &step);
#endif
    if ((HORIZON != 0 || HAS_OWN_STEPS) && !state->has_started) state->start = state->entered = time, state->has_started = 1;
#if HAS_OWN_STEPS
    if ((status = act_on_events(self, time)) == STATUS_ERROR) return status;
    status = worse(status, watch_ranges(self, time));
    if ((status = worse(status, own_step(self, time, step))) == STATUS_ERROR) return status;
    to_host_time(state, step, host_time, host_step);
#else
    if ((state->pending | state->previewing) && (status = apply_events(self, time)) == STATUS_ERROR) return status;
    if (watch_ranges(self, time)) status = STATUS_WARNING;
    if (plain_step(self, time, step)) return STATUS_ERROR;
    state->time = time + step;
    if (N_RANGES && state->ramping && watch_ranges(self, state->time)) status = STATUS_WARNING;
#endif
    return watch_horizon(self) ? STATUS_WARNING : status;
}

#endif
