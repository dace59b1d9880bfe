/* Outside events: their counters, the resets, and what the outputs show before they act. */
#ifndef EVENTS_H
#define EVENTS_H

#include "model.h"
#if IS_LARGE
#include "sparse_flow.h"
#else
#include "flow.h"
#endif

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

/* The place in SELECT_EVENTS that the switches among these triggers choose, or -1. */
static int choice_of(const int32_t *triggers) {
    const int32_t *values = triggers + N_COUNTERS;
    for (int row = 0; row < N_POSITIONS; row++) {
        int same = 0;
        while (same < N_SWITCHES && POSITIONS[row][same] == values[same]) same++;
        if (same == N_SWITCHES) return POSITIONS[row][N_SWITCHES];
    }
    return -1;
}

static int refuse_switches(Instance *self, const int32_t *values) {
    char words[MESSAGE_BYTES / 2] = "";
    for (int k = N_COUNTERS; k < N_COUNTERS + N_SWITCHES; k++) {
        const size_t used = strlen(words);
        snprintf(words + used, sizeof words - used, "%s%s = %d", used ? " and " : "", TRIGGERS[k].name, (int)values[k]);
    }
    report(self, STATUS_ERROR, "The model has no mode for %s. The FMU's documentation lists the values that have one.", words);
    return -1;
}

/* Take the events that `triggers` call for. Return how many changed something, or -1 if they are refused. */
static int fire(Instance *self, const int32_t *triggers, int32_t *mode, double *z) {
    const int32_t *applied = self->state.applied;
    int64_t total = 0;
    int moves = 0;
    const int choice = N_SWITCHES ? choice_of(triggers) : 0;
    if (choice < 0) return refuse_switches(self, triggers);
    for (int event = 0; event < N_COUNTERS; event++)
        if (triggers[event] > applied[event]) total += (int64_t)triggers[event] - applied[event];
    if (total > MOST_EVENTS) {
        report(self, STATUS_ERROR, "The event counters rose by %.0f at once; the limit is %d.", (double)total, MOST_EVENTS);
        return -1;
    }
    for (int event = 0; event < N_COUNTERS; event++)
        for (int32_t count = applied[event]; count < triggers[event]; count++) moves += take_event(self, event, mode, z);
    if (N_SELECTS && triggers[N_COUNTERS] && triggers[N_COUNTERS] != applied[N_COUNTERS])
        moves += take_event(self, SELECT_EVENTS[triggers[N_COUNTERS] - 1], mode, z);
    if (N_SWITCHES && choice != choice_of(applied)) moves += take_event(self, SELECT_EVENTS[choice], mode, z);
    return moves;
}

/* After `moves` transitions at one time: restart the timers, and warn once if the dwell time is not kept. */
static Status note_transitions(Instance *self, double time, int moves) {
    State *state = &self->state;
    const double gap = moves > 1 ? 0 : state->has_moved ? time - state->entered : DWELL_TIME;
    self->steady = NULL;
    state->has_moved = 1;
    state->entered = time;
    memset(state->excuses, 0, sizeof state->excuses);
    if (DWELL_TIME == 0 || gap >= DWELL_TIME * (1 - 1e-9) || state->warned) return STATUS_OK;
    state->warned = 1;
    return report(self, STATUS_WARNING, "At time %g a transition came %g s after the last, within the dwell time of "
                  "%g s. The error bound no longer holds.", time, gap, DWELL_TIME);
}

/* Act on the Integer inputs. This is the only place where an outside event changes the state. */
static Status apply_events(Instance *self, double time) {
    State *state = &self->state;
    const int moves = fire(self, state->asked, &state->mode, state->z);
    if (moves < 0) return STATUS_ERROR;
    memcpy(state->applied, state->asked, sizeof state->asked);
    state->pending = state->previewing = 0;
    if (moves) state->idle = 0;
    return moves ? note_transitions(self, time, moves) : STATUS_OK;
}

/* While initialising and in Event Mode, outputs follow the Integer inputs at once, without acting on them. */
static void show_triggers(State *state) {
    if (!(state->phase & (INSTANTIATED | INITIALIZING | EVENT_MODE))) return;
    memcpy(state->shown, state->asked, sizeof state->asked);
    /* Switches are set one at a time, so a combination on the way may have no mode. */
    state->previewing = state->pending && (!N_SWITCHES || choice_of(state->asked) >= 0);
}

/* The mode and [x; u] that the outputs show, or NULL if the events are refused. */
static inline const double *visible(Instance *self, int32_t *mode) {
    *mode = self->state.mode;
    if (!self->state.previewing) return self->state.z;
    memcpy(self->vectors[2], self->state.z, sizeof self->state.z);
    return fire(self, self->state.shown, mode, self->vectors[2]) < 0 ? NULL : self->vectors[2];
}

#endif
