/* Getting and setting variables. A call that is refused changes nothing. */
#ifndef VARIABLES_H
#define VARIABLES_H

#include "stepping.h"

typedef unsigned int Reference;

#if IS_LARGE /* no derivative is a variable, and there is no Model Exchange, so none is ever read */
#define slope_at(self, mode, z, out) ((void)0)
#endif

static inline int within(Reference reference, Reference first, Reference end) { return reference - first < end - first; }

static Status bad_reference(const Instance *self, const char *function, Reference reference) {
    return report(self, STATUS_ERROR, "%s: the value reference %u is not a variable that it takes now.", function, reference);
}

static Status not_finite(const Instance *self, const char *function) {
    return report(self, STATUS_ERROR, "%s: every value must be finite.", function);
}

/* Where an input or a state is in z. A state that the active mode lacks is nowhere: -1. */
static inline int position(const State *state, Reference reference) {
    const int size = MODES[state->mode].size;
    if (reference < VR_OUTPUTS) return size + (int)(reference - VR_INPUTS);
    return (int)(reference - VR_STATES) < size ? (int)(reference - VR_STATES) : -1;
}

static inline int is_known(Reference reference) {
    return within(reference, VR_INPUTS, VR_OUTPUTS) || within(reference, VR_STATES, VR_DERIVATIVES);
}

static inline int is_parameter(Reference reference) { return N_PARAMETERS && within(reference, VR_PARAMETERS, VR_MODE_OUTPUTS); }

static inline Status get_reals(Instance *self, const char *function, const Reference *references, size_t count,
                               double *values, int has_time) {
    if (!self) return STATUS_ERROR;
    if (count && !(references && values)) return null_argument(self, function);
    const State *state = &self->state;
    int32_t mode;
    const double *z = visible(self, &mode), *slope = NULL;
    if (!z) return STATUS_ERROR;
    for (size_t k = 0; k < count; k++) {
        const Reference reference = references[k];
        if (within(reference, VR_OUTPUTS, VR_TRIGGERS)) {
            values[k] = row_product(data_of(self, mode)->readout, (int)(reference - VR_OUTPUTS), z);
#if IS_SAMPLED
            if (state->is_held) values[k] = state->held[reference - VR_OUTPUTS];
#endif
        } else if (is_known(reference)) {
            values[k] = position(state, reference) < 0 ? 0 : state->z[position(state, reference)];
        } else if (within(reference, VR_DERIVATIVES, VR_INDICATORS)) {
            if (!slope) slope_at(self, state->mode, state->z, self->vectors[1]), slope = self->vectors[1];
            values[k] = slope[reference - VR_DERIVATIVES];
        } else if (within(reference, VR_INDICATORS, VR_END)) {
            values[k] = event_indicator(self, (int)(reference - VR_INDICATORS));
#if N_PARAMETERS
        } else if (is_parameter(reference)) {
            values[k] = state->parameters[reference - VR_PARAMETERS];
#endif
        } else if (reference == 0 && has_time) {
            values[k] = state->time;
        } else {
            return bad_reference(self, function, reference);
        }
    }
    return STATUS_OK;
}

static inline int is_trigger(Reference reference, int is_boolean) {
    return within(reference, VR_TRIGGERS, VR_MODE) && TRIGGERS[reference - VR_TRIGGERS].is_boolean == is_boolean;
}

static Status check_trigger(Instance *self, int trigger, int32_t value) {
    if (N_SELECTS && trigger == N_COUNTERS && (value < 0 || value > N_MODES))
        return report(self, STATUS_ERROR, "select is %d; it must be 0 or the number of a mode.", (int)value);
    if (!N_SWITCHES || trigger < N_COUNTERS) return STATUS_OK;
    for (int row = 0; row < N_POSITIONS; row++)
        if (POSITIONS[row][trigger - N_COUNTERS] == value) return STATUS_OK;
    return report(self, STATUS_ERROR, "The model has no mode for %s = %d. The FMU's documentation lists the values that "
                  "have one.", TRIGGERS[trigger].name, (int)value);
}

static void ask(State *state, int trigger, int32_t value) {
    state->asked[trigger] = value;
    state->pending = memcmp(state->asked, state->applied, sizeof state->asked) != 0;
    show_triggers(state);
}

/* The wrapper for OpenModelica, in the FMU's documentation, sends the Integer and Boolean inputs as Reals. */
static Status set_real_triggers(Instance *self, const char *function, const Reference *references, size_t count,
                                const double *values) {
    for (size_t k = 0; k < count; k++) {
        if (!within(references[k], VR_REAL_TRIGGERS, VR_REAL_TRIGGERS + N_TRIGGERS) || !(magnitude(values[k]) < 2e9))
            return bad_reference(self, function, references[k]);
        if (check_trigger(self, (int)(references[k] - VR_REAL_TRIGGERS), (int32_t)values[k])) return STATUS_ERROR;
    }
    for (size_t k = 0; k < count; k++) ask(&self->state, (int)(references[k] - VR_REAL_TRIGGERS), (int32_t)values[k]);
    return STATUS_OK;
}

static inline Status set_reals(Instance *self, const char *function, const Reference *references, size_t count,
                               const double *values) {
    if (!allows(self, ANY_PHASE & ~TERMINATED)) return wrong_phase(self, function);
    if (count && !(references && values)) return null_argument(self, function);
    State *state = &self->state;
    for (size_t k = 0; k < count; k++) {
        if (!(is_known(references[k]) || is_parameter(references[k])) || (references[k] >= VR_STATES && state->phase == STEPPING))
            return k ? bad_reference(self, function, references[k]) : set_real_triggers(self, function, references, count, values);
        if (!isfinite(values[k])) return not_finite(self, function);
    }
    Status status = STATUS_OK;
    for (size_t k = 0; k < count; k++) {
#if N_PARAMETERS
        if (is_parameter(references[k])) {
            status = worse(status, set_parameter(self, (int)(references[k] - VR_PARAMETERS), values[k]));
            continue;
        }
#endif
        if (position(state, references[k]) >= 0) state->z[position(state, references[k])] = values[k];
    }
    return status;
}

static inline int is_mode_output(Reference reference, int is_boolean) {
    return N_MODE_OUTPUTS && within(reference, VR_MODE_OUTPUTS, VR_STATES) &&
           MODE_OUTPUTS[reference - VR_MODE_OUTPUTS].is_boolean == is_boolean;
}

/* The mode that the discrete outputs show, or -1 if the waiting events are refused. With Event Mode, a discrete output
   changes only there, even if a step that could not return early switched. */
static int32_t shown_mode(Instance *self) {
    int32_t mode;
    if (!visible(self, &mode)) return -1;
    return self->state.kind == CO_SIMULATION_WITH_EVENTS && self->state.phase == STEPPING ? self->state.told_mode : mode;
}

static Status get_integers(Instance *self, const char *function, const Reference *references, size_t count,
                           int32_t *values) {
    if (!self) return STATUS_ERROR;
    if (count && !(references && values)) return null_argument(self, function);
    const int32_t mode = shown_mode(self);
    if (mode < 0) return STATUS_ERROR;
    for (size_t k = 0; k < count; k++) {
        if (references[k] == VR_MODE)
            values[k] = mode + 1;
        else if (references[k] == VR_DISCRETE_OUTPUT)
            values[k] = MODES[mode].moore_output;
        else if (is_mode_output(references[k], 0))
            values[k] = MODE_OUTPUTS[references[k] - VR_MODE_OUTPUTS].values[mode];
        else if (is_trigger(references[k], 0))
            values[k] = self->state.asked[references[k] - VR_TRIGGERS];
        else
            return bad_reference(self, function, references[k]);
    }
    return STATUS_OK;
}

/* Importers do this in Continuous-Time Mode although FMI forbids it. The event then stays pending. */
static Status set_integers(Instance *self, const char *function, const Reference *references, size_t count,
                           const int32_t *values) {
    if (!allows(self, ANY_PHASE & ~TERMINATED)) return wrong_phase(self, function);
    if (count && !(references && values)) return null_argument(self, function);
    for (size_t k = 0; k < count; k++) {
        if (!is_trigger(references[k], 0)) return bad_reference(self, function, references[k]);
        if (check_trigger(self, (int)(references[k] - VR_TRIGGERS), values[k])) return STATUS_ERROR;
    }
    for (size_t k = 0; k < count; k++) ask(&self->state, (int)(references[k] - VR_TRIGGERS), values[k]);
    return STATUS_OK;
}

/* A Boolean variable is a switch, the parameter that turns guards and timers off, or an output. */
static Status require_booleans(Instance *self, const char *function, int is_set, const Reference *references,
                               size_t count, const void *values) {
    if (!allows(self, count && is_set ? ANY_PHASE & ~TERMINATED : ANY_PHASE)) return wrong_phase(self, function);
    if (count && !(references && values)) return null_argument(self, function);
    for (size_t k = 0; k < count; k++) {
        if (!is_set && is_mode_output(references[k], 1)) {
            if (shown_mode(self) < 0) return STATUS_ERROR;
        } else if (!is_trigger(references[k], 1) && (!N_RULES || references[k] != VR_DISCRETE_OUTPUT + 1)) {
            return bad_reference(self, function, references[k]);
        }
    }
    return STATUS_OK;
}

static int get_boolean(Instance *self, Reference reference) {
    if (is_mode_output(reference, 1)) return MODE_OUTPUTS[reference - VR_MODE_OUTPUTS].values[shown_mode(self)];
    return is_trigger(reference, 1) ? self->state.asked[reference - VR_TRIGGERS] : !self->state.guards_are_off;
}

/* OpenModelica sets parameters only after the initialisation, and may set them again. So the parameter is fixed from
   the first event iteration on, and may always be set to the value that it has. */
static Status set_boolean(Instance *self, const char *function, Reference reference, int value) {
    State *state = &self->state;
    const int is_early = state->kind == MODEL_EXCHANGE && state->phase == EVENT_MODE && !state->has_started;
    if (is_trigger(reference, 1))
        ask(state, (int)(reference - VR_TRIGGERS), value != 0);
    else if (state->guards_are_off != !value && !is_early && !allows(self, INSTANTIATED | INITIALIZING))
        return wrong_phase(self, function);
    else
        state->guards_are_off = !value;
    return STATUS_OK;
}

static Status get_indicators(Instance *self, const char *function, double *values, size_t count) {
    if (!self) return STATUS_ERROR;
    if (count && !values) return null_argument(self, function);
    if (count && count != N_INDICATORS) return report(self, STATUS_ERROR, "%s: there are %d indicators.", function, N_INDICATORS);
    for (size_t k = 0; k < count; k++) values[k] = event_indicator(self, (int)k);
    return STATUS_OK;
}

static Status require_states(Instance *self, const char *function, int phases, const void *values, size_t count) {
    if (!exchanges(self, phases)) return wrong_phase(self, function);
    if (count && !values) return null_argument(self, function);
    return count == N_CONTINUOUS ? STATUS_OK : report(self, STATUS_ERROR, "%s: there are %d states.", function, N_CONTINUOUS);
}

static Status get_states(Instance *self, const char *function, double *values, size_t count) {
    if (require_states(self, function, ANY_PHASE, values, count)) return STATUS_ERROR;
    for (int i = 0; i < N_CONTINUOUS; i++) values[i] = i < MODES[self->state.mode].size ? self->state.z[i] : 0;
    return STATUS_OK;
}

static Status set_states(Instance *self, const char *function, const double *values, size_t count) {
    if (require_states(self, function, INITIALIZING | RUNNING, values, count)) return STATUS_ERROR;
    for (int i = 0; i < N_CONTINUOUS; i++)
        if (!isfinite(values[i])) return not_finite(self, function);
    if (!IS_SAMPLED) memcpy(self->state.z, values, (size_t)MODES[self->state.mode].size * sizeof *values);
    return STATUS_OK;
}

static Status get_derivatives(Instance *self, const char *function, double *values, size_t count) {
    if (require_states(self, function, ANY_PHASE & ~INSTANTIATED, values, count)) return STATUS_ERROR;
    if (IS_SAMPLED) return STATUS_OK;
    slope_at(self, self->state.mode, self->state.z, self->vectors[1]);
    memcpy(values, self->vectors[1], N_STATES * sizeof *values);
    return STATUS_OK;
}

static Status get_nominals(Instance *self, const char *function, double *values, size_t count) {
    if (require_states(self, function, ANY_PHASE, values, count)) return STATUS_ERROR;
    if (!IS_SAMPLED) memcpy(values, NOMINALS, N_STATES * sizeof *values);
    return STATUS_OK;
}

#if N_PARAMETERS
/* Within a cell of the grid everything is linear in one parameter, so the cell's two ends give the slope exactly. */
static void add_parameter_slopes(Instance *self, const char *function, int parameter, double seed, const Reference *unknowns,
                                 size_t count, double *result) {
    double *value = &self->state.parameters[parameter], upper, found;
    const double kept = *value, *levels = LEVELS + FIRST_LEVELS[parameter], *ends = levels + cell_of(parameter, kept, &upper);
    if (kept < levels[0] || kept > LEVELS[FIRST_LEVELS[parameter + 1] - 1]) return; /* it is clamped */
    for (int side = 0; side < 2; side++) {
        *value = ends[side];
        for (size_t k = 0; k < count; k++)
            if (!get_reals(self, function, unknowns + k, 1, &found, 0)) result[k] += (side ? seed : -seed) * found / (ends[1] - ends[0]);
    }
    *value = kept;
    self->steady = NULL;
}
#endif

/* [A B; C D] times the seed. As for their values, outputs follow pending events and derivatives do not. */
static Status directional_derivative(Instance *self, const char *function, const Reference *unknowns, size_t n_unknowns,
                                     const Reference *knowns, size_t n_knowns, const double *seed, double *result,
                                     int has_time) {
    if (!allows(self, ANY_PHASE & ~INSTANTIATED)) return wrong_phase(self, function);
    if ((n_unknowns && !(unknowns && result)) || (n_knowns && !(knowns && seed))) return null_argument(self, function);
    const State *state = &self->state;
    double *direction = self->vectors[2], *slope = self->vectors[1];
    memset(direction, 0, WIDTH * sizeof *direction);
    for (size_t k = 0; k < n_knowns; k++) {
        if ((has_time && knowns[k] == 0) || is_parameter(knowns[k])) continue;
        if (!is_known(knowns[k])) return bad_reference(self, function, knowns[k]);
        if (position(state, knowns[k]) >= 0) direction[position(state, knowns[k])] += seed[k];
    }
    slope_at(self, state->mode, direction, slope);
    int32_t shown = state->mode;
    if (state->previewing && fire(self, state->shown, &shown, direction) < 0) return STATUS_ERROR;
    for (size_t k = 0; k < n_unknowns; k++) {
        if (within(unknowns[k], VR_OUTPUTS, VR_TRIGGERS))
            result[k] = state->is_held ? 0 : row_product(data_of(self, shown)->readout, (int)(unknowns[k] - VR_OUTPUTS), direction);
        else if (within(unknowns[k], VR_DERIVATIVES, VR_INDICATORS))
            result[k] = slope[unknowns[k] - VR_DERIVATIVES];
        else
            return bad_reference(self, function, unknowns[k]);
    }
#if N_PARAMETERS
    for (size_t k = 0; k < n_knowns; k++)
        if (is_parameter(knowns[k]) && seed[k] != 0)
            add_parameter_slopes(self, function, (int)(knowns[k] - VR_PARAMETERS), seed[k], unknowns, n_unknowns, result);
#endif
    return STATUS_OK;
}

#endif
