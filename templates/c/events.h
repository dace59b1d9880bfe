/* The discrete part: event counters, resets, and the Co-Simulation step that acts on them. */
#ifndef EVENTS_H
#define EVENTS_H

#include "model.h"
#if IS_LARGE
#include "sparse_flow.h"
#else
#include "flow.h"
#endif
#include "ranges.h"

/* Take one event, changing `mode` and the stacked `z` in place. Return whether it changed anything. */
static int take_event(Instance *self, int event, int32_t *mode, double *z) {
    const Move *move = &MOVES[*mode][event];
    if (move->target < 0) return 0;
    if (move->reset) {
        const int before = MODES[*mode].size, after = MODES[move->target].size;
        double *next = self->vectors[0];
        memset(next, 0, WIDTH * sizeof *next);
        for (int i = 0; i < after; i++) next[i] = row_product(move->reset, i, z);
        memcpy(next + after, z + before, 2 * N_HELD * sizeof *z);
        memcpy(z, next, WIDTH * sizeof *z);
    }
    *mode = move->target;
    return 1;
}

/* Take the events that `triggers` call for. Return how many changed something, or -1 if they are refused. */
static int fire(Instance *self, const int32_t *triggers, int32_t *mode, double *z) {
    const int32_t *applied = self->state.applied;
    int64_t total = 0;
    int moves = 0;
    for (int event = 0; event < N_EVENTS; event++)
        if (triggers[event] > applied[event]) total += (int64_t)triggers[event] - applied[event];
    if (total > MOST_EVENTS) {
        report(self, STATUS_ERROR, "The event counters rose by %.0f at once; the limit is %d.", (double)total, MOST_EVENTS);
        return -1;
    }
    for (int event = 0; event < N_EVENTS; event++)
        for (int32_t count = applied[event]; count < triggers[event]; count++) moves += take_event(self, event, mode, z);
    if (N_SELECTS && triggers[N_EVENTS] && triggers[N_EVENTS] != applied[N_EVENTS])
        moves += take_event(self, SELECT_EVENTS[triggers[N_EVENTS] - 1], mode, z);
    return moves;
}

/* Act on the Integer inputs. This is the only place where an event changes the state. */
static Status apply_events(Instance *self, double time) {
    State *state = &self->state;
    const int moves = fire(self, state->asked, &state->mode, state->z);
    if (moves < 0) return STATUS_ERROR;
    memcpy(state->applied, state->asked, sizeof state->asked);
    state->pending = state->previewing = 0;
    if (!moves) return STATUS_OK;
    const double gap = moves > 1 ? 0 : state->has_moved ? time - state->last_transition : DWELL_TIME;
    self->steady = NULL;
    state->has_moved = 1;
    state->last_transition = time;
    if (DWELL_TIME == 0 || gap >= DWELL_TIME * (1 - 1e-9) || state->warned) return STATUS_OK;
    state->warned = 1;
    return report(self, STATUS_WARNING, "At time %g a transition came %g s after the last, within the dwell time of "
                  "%g s. The error bound no longer holds.", time, gap, DWELL_TIME);
}

/* While initialising and in Event Mode, outputs follow the Integer inputs at once, without acting on them. */
static void show_triggers(State *state) {
    if (!(state->phase & (INSTANTIATED | INITIALIZING | EVENT_MODE))) return;
    memcpy(state->shown, state->asked, sizeof state->asked);
    state->previewing = state->pending;
}

/* The mode and [x; u] that the outputs show, or NULL if the events are refused. */
static inline const double *visible(Instance *self, int32_t *mode) {
    *mode = self->state.mode;
    if (!self->state.previewing) return self->state.z;
    memcpy(self->vectors[2], self->state.z, sizeof self->state.z);
    return fire(self, self->state.shown, mode, self->vectors[2]) < 0 ? NULL : self->vectors[2];
}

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
    return watch_horizon(self) ? STATUS_WARNING : status;
}

static Status leave_initialization(Instance *self, const char *function) {
    if (allows(self, INITIALIZING)) self->state.start = self->state.time;
    return enter(self, function, INITIALIZING, self && self->state.kind == CO_SIMULATION ? STEPPING : EVENT_MODE);
}

static Status enter_event_mode(Instance *self, const char *function) {
    if (!allows(self, RUNNING) || self->state.kind == CO_SIMULATION) return wrong_phase(self, function);
    self->state.phase = EVENT_MODE;
    show_triggers(&self->state);
    return STATUS_OK;
}

static Status enter_continuous_mode(Instance *self, const char *function) {
    if (!exchanges(self, EVENT_MODE)) return wrong_phase(self, function);
    self->state.phase = CONTINUOUS;
    self->state.previewing = 0;
    return STATUS_OK;
}

/* The event iteration. One round always settles it. */
static Status update_discrete_states(Instance *self, int *states_changed) {
    State *state = &self->state;
    double *before = self->vectors[1];
    const int old_size = MODES[state->mode].size;
    memcpy(before, state->z, sizeof state->z);
    const Status status = apply_events(self, state->time);
    *states_changed = 0;
    for (int i = 0; i < N_STATES; i++)
        *states_changed |= (i < old_size ? before[i] : 0) != (i < MODES[state->mode].size ? state->z[i] : 0);
    return status;
}

static inline Status do_step(Instance *self, const char *function, double time, double step) {
    if (!allows(self, STEPPING)) return wrong_phase(self, function);
    State *state = &self->state;
    Status status = STATUS_OK;
    if (!(step > 0 && isfinite(time + step)))
        return report(self, STATUS_ERROR, "%s: the time and the step must be finite, and the step positive.", function);
    if (state->pending | state->previewing) {
        status = apply_events(self, time);
        if (status == STATUS_ERROR) return status;
    }
    if (watch_ranges(self, time)) status = STATUS_WARNING;
#if IS_LARGE
    if (integrate(self, step)) return STATUS_ERROR;
#else
    if (self->steady && self->steady->step == step)
        apply_slot(self, self->steady);
    else
        advance(self, time, step);
#endif
    if (HORIZON != 0 && !state->has_started) state->start = time, state->has_started = 1;
    state->time = time + step;
    if (N_RANGES && state->ramping && watch_ranges(self, state->time)) status = STATUS_WARNING;
    return watch_horizon(self) ? STATUS_WARNING : status;
}

#endif
