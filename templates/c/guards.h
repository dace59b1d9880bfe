/* When a transition of the model's own is due, and firing it. hybrid2fmu/simulation/run.py does the same. */
#ifndef GUARDS_H
#define GUARDS_H

#include "events.h"

enum { NO_RULE = -1 };

typedef struct {
    double value, rate; /* of the guard, which is true from zero upwards */
    double noise;       /* the round-off of its terms */
    double doubt;       /* that, with the round-off of the time */
} Reading;

/* A guard that becomes true where its row times z reaches `level`. */
typedef struct {
    int rule;
    double level, noise;
} Watched;

static inline double larger(double first, double second) { return first > second ? first : second; }

static inline double smaller(double first, double second) { return first < second ? first : second; }

/* How early a timer or a sample counts as due, since a host's clock adds up round-off. */
static inline double slack(double period, double time) { return TIMER_SLACK * period + 4 * DBL_EPSILON * magnitude(time); }

/* The rules of the active mode run from FIRST_RULES[mode] to this. */
static inline int end_of_rules(const State *state) { return FIRST_RULES[state->mode + !state->guards_are_off]; }

static inline int is_armed(const State *state, const Rule *rule, double time) {
    if (rule->warns) return !state->has_met_unknown;
    return rule->after == 0 || time >= state->entered + rule->after - slack(rule->after, time);
}

#if N_PARAMETERS && N_RULES
/* With parameters a rule holds only its factors on the outputs and the inputs. Its two rows follow from the blended
   matrices of its mode, which is the active one. */
static const Sparse *rows_of(Instance *self, const Rule *rule) {
    const int mode = self->state.mode, n = MODES[mode].size, width = n + N_HELD;
    Flow *flow = flow_of(self, mode);
    const Sparse *readout = data_of(self, mode)->readout;
    for (int k = 0; !flow->has_guards_filled && k < FIRST_RULES[mode + 1] - FIRST_RULES[mode]; k++) {
        const Sparse *terms = RULES[FIRST_RULES[mode] + k].rows;
        double *row = flow->guard_values[k], *rate = row + width;
        memset(row, 0, sizeof flow->guard_values[k]);
        for (int term = 0; term < terms->starts[1]; term++) {
            const int signal = terms->columns[term];
            if (signal >= N_OUTPUTS) row[n + signal - N_OUTPUTS] += terms->values[term];
            else
                for (int at = readout->starts[signal]; at < readout->starts[signal + 1]; at++)
                    row[readout->columns[at]] += terms->values[term] * readout->values[at];
        }
        for (int j = 0; j < width; j++) {
            flow->guard_columns[j] = flow->guard_columns[width + j] = j;
            for (int i = 0; !IS_SAMPLED && i < n; i++) rate[j] += row[i] * flow->slope[j * PADDED(n) + i];
        }
        flow->guard_starts[1] = width, flow->guard_starts[2] = 2 * width;
        flow->guards[k] = (Sparse){flow->guard_starts, flow->guard_columns, row};
    }
    flow->has_guards_filled = 1;
    return &flow->guards[rule - RULES - FIRST_RULES[mode]];
}
#else
#define rows_of(self, rule) ((rule)->rows)
#endif

/* The first derivative that is not zero, of a guard whose slope is. In a large model each would need a solve. */
static double leaning(Instance *self, const Rule *rule) {
#if N_LEVELS
    const int n = MODES[self->state.mode].size;
    const double *term = self->state.z;
    for (int k = 0; k < SERIES_TERMS; term = self->series[k++]) {
        slope_at(self, self->state.mode, term, self->series[k]);
        memset(self->series[k] + n, 0, N_HELD * sizeof *term);
        const double found = row_product(rows_of(self, rule), 1, self->series[k]);
        if (found != 0) return found;
    }
#endif
    (void)self, (void)rule;
    return 0;
}

static Reading reading_of(Instance *self, const Rule *rule, double time) {
    const State *state = &self->state;
    const Sparse *rows = rows_of(self, rule);
    Reading found = {row_product(rows, 0, state->z) + rule->constant, row_product(rows, 1, state->z), magnitude(rule->constant), 0};
    for (int k = 0; k < rows->starts[1]; k++) found.noise += magnitude(rows->values[k] * state->z[rows->columns[k]]);
    found.noise *= VALUE_NOISE;
    if (found.rate == 0 && magnitude(found.value) <= found.noise && rule->has_guard)
        found.rate = 1e-15 * TIME_UNIT * leaning(self, rule); /* its slope a moment later */
    found.doubt = found.noise + magnitude(found.rate) * TIME_NOISE * (TIME_UNIT + (state->kind == MODEL_EXCHANGE) * magnitude(time));
    return found;
}

/* A guard that is leaving its threshold must come back past where it is now. A strict one may rest on a threshold of
   zero, where it has no round-off to keep it apart. */
static double shift_of(Reading now) {
    return now.value >= -now.doubt ? larger(now.value, 0) + now.noise + 1e-15 * TIME_UNIT * magnitude(now.rate) + 1e-150 : 0;
}

/* The first rule that is due. The guard of `crossed` has just become true. */
static int first_due(Instance *self, double time, int crossed) {
    const State *state = &self->state;
    for (int k = FIRST_RULES[state->mode]; !state->is_held && k < end_of_rules(state); k++) {
        if (k == crossed) return k;
        if (!is_armed(state, &RULES[k], time)) continue;
        const Reading now = reading_of(self, &RULES[k], time);
        if (now.rate < 0 ? now.value > now.doubt + state->excuses[k - FIRST_RULES[state->mode]]
            : now.rate > 0 ? now.value >= -now.doubt
                           : now.value > 0 || (now.value == 0 && !RULES[k].is_strict))
            return k;
    }
    return NO_RULE;
}

/* The time until the next timer runs out; infinity if there is none. */
static inline double timer_wait(const State *state, double time, double *period) {
    double wait = INFINITY;
    for (int k = FIRST_RULES[state->mode]; k < end_of_rules(state); k++) {
        if (RULES[k].warns || is_armed(state, &RULES[k], time) || state->entered + RULES[k].after - time >= wait) continue;
        wait = state->entered + RULES[k].after - time;
        *period = RULES[k].after;
    }
    return wait;
}

static Status endless(const Instance *self, double time, const char *what) {
    char labels[MESSAGE_BYTES / 2] = "";
    for (int k = 0; k < N_RULES; k++) {
        const size_t used = strlen(labels);
        if (self->state.involved[k]) snprintf(labels + used, sizeof labels - used, "%s%s", used ? ", " : "", RULES[k].label);
    }
    return report(self, STATUS_ERROR, "At time %.9g the model switches without end (%s), by %s. Part the thresholds, "
                  "add 'after' to a transition, or add a mode in which it rests.", time, what, labels);
}

static Status fire_rule(Instance *self, int number, double time, int has_crossed) {
    State *state = &self->state;
    const Rule *rule = &RULES[number];
    if (rule->warns) {
        state->has_met_unknown = 1;
        return report(self, STATUS_WARNING, "At time %g the guard of %s became true. " UNKNOWN_SUCCESSOR, time, rule->label);
    }
    const Reading now = reading_of(self, rule, time);
    const double gap = time - state->entered, due = state->entered + rule->after;
    const int is_instant = gap <= INSTANT * TIME_UNIT + 4 * slack(0, time);
    const int is_still = now.rate > 0 && larger(magnitude(now.value), now.rate * gap) <= 1e5 * now.noise;
    state->idle = (rule->after > 0 ? rule->after <= 2 * slack(0, time) : is_instant || is_still) ? state->idle + 1 : 0;
    if (state->idle == 1) memset(state->involved, 0, sizeof state->involved);
    state->involved[number] = 1;
    if (state->idle > MOST_IDLE) return endless(self, time, "chattering or Zeno behaviour");
    const int source = state->mode;
    double excuses[MOST_RULES];
    memcpy(excuses, state->excuses, sizeof excuses);
    take_event(self, rule->event, &state->mode, state->z);
    const Status status = note_transitions(self, rule->after > 0 && magnitude(time - due) <= slack(rule->after, time) ? due : time, 1);
    /* Another guard that has fired at this instant keeps its excuse, or the two would fire by turns without end. */
    for (int k = FIRST_RULES[source]; state->mode == source && k < FIRST_RULES[source + 1]; k++) {
        const int place = k - FIRST_RULES[source];
        const double own = rule->after > 0 ? 0 : smaller(now.value, has_crossed ? INFINITY : now.doubt);
        state->excuses[place] = larger(0, smaller(k == number ? own : excuses[place], reading_of(self, &RULES[k], time).value));
    }
    return status;
}

/* Fire the transition that waits in `crossed`, if there is one, and then others until none is due. */
static Status settle(Instance *self, double time) {
    State *state = &self->state;
    Status status = STATUS_OK;
    /* An importer's solver may have stepped past several of this mode's thresholds at once. */
    const int overshot_mode = state->kind == MODEL_EXCHANGE && state->crossed != NO_RULE ? state->mode : -1;
    while (status != STATUS_ERROR) {
        const int has_crossed = state->crossed != NO_RULE || state->mode == overshot_mode;
        const int number = state->crossed != NO_RULE ? state->crossed : first_due(self, time, NO_RULE);
        if (number == NO_RULE) break;
        state->crossed = NO_RULE;
        status = worse(status, fire_rule(self, number, time, has_crossed));
    }
    return status;
}

/* Note in `crossed` what is due now. If it has to wait for Event Mode, it acts under the inputs of this moment. */
static void note_due(Instance *self, double time, int crossed) {
    State *state = &self->state;
    for (int k = FIRST_RULES[state->mode]; k < end_of_rules(state); k++) {
        double *excuse = &state->excuses[k - FIRST_RULES[state->mode]];
        if (*excuse > 0 && reading_of(self, &RULES[k], time).value < 0) *excuse = 0;
    }
    state->crossed = first_due(self, time, crossed);
    if (state->crossed != NO_RULE) memcpy(state->due_inputs, state->z + MODES[state->mode].size, sizeof state->due_inputs);
}

static void swap_inputs(State *state) {
    for (int k = 0; k < N_INPUTS; k++) {
        const double kept = state->due_inputs[k];
        state->due_inputs[k] = state->z[MODES[state->mode].size + k];
        state->z[MODES[state->mode].size + k] = kept;
    }
}

/* What came due by the passing of time acts first, then the outside events, and then what those make due. */
static Status act_on_events(Instance *self, double time) {
    Status status = STATUS_OK;
    if (self->state.crossed != NO_RULE) swap_inputs(&self->state), status = settle(self, time), swap_inputs(&self->state);
    if (status != STATUS_ERROR && (self->state.pending | self->state.previewing)) status = worse(status, apply_events(self, time));
    return status == STATUS_ERROR ? status : worse(status, settle(self, time));
}

/* Return whether what is due now ends the step: an importer that allows it gets the instant,
   and if it has Event Mode, the transition waits for that. */
static int ends_step(Instance *self, double time, int crossed, Status *status) {
    State *state = &self->state;
    note_due(self, time, crossed);
    if (state->crossed == NO_RULE) return 0;
    if (!(self->returns_early && state->kind == CO_SIMULATION_WITH_EVENTS)) *status = worse(*status, settle(self, time));
    return self->returns_early || *status == STATUS_ERROR;
}

/* Turn the start and the length of the host's step into our own time, which is the exact sum of the steps. A host that
   keeps its clock by t += h drifts from that sum, and a sample or a timer would slip into another step. So the host's
   clock counts only where it leaps. */
static void to_own_time(State *state, double *time, double *step) {
    const double blur = 4 * DBL_EPSILON * (magnitude(*time) + *step);
    if (!state->has_started)
        state->own_time = *time;
    else if (magnitude(*time - state->host_time) > blur + 1e-9 * *step)
        state->own_time += *time - state->host_time;
    *time = state->own_time;
#if IS_SAMPLED /* A step that is the difference of two times has their round-off. */
    const double ratio = smaller(larger(*step / SAMPLE_TIME, SAMPLE_TIME / *step), 1e15), whole = (double)(int64_t)(ratio + 0.5);
    const double even = *step > SAMPLE_TIME ? SAMPLE_TIME * whole : SAMPLE_TIME / whole;
    if (magnitude(even - *step) <= smaller(blur, 1e-3 * *step)) *step = even;
#endif
}

/* After a step of our own length `step`, or an early return. The state is left with the host's time. */
static void to_host_time(State *state, double step, double host_time, double host_step) {
    const double start = state->own_time;
    const int is_whole = state->time >= start + step;
    const double added = (is_whole ? step : state->time - start) + state->carry;
    state->host_time = state->time = host_time + (is_whole ? host_step : state->time - start);
    state->own_time = start + added;
    state->carry = added - (state->own_time - start);
}

static inline Status lost(const Instance *self, double time) {
    return report(self, STATUS_ERROR, "After time %.9g the guards cannot be followed: the state overflows, or oscillates "
                  "too fast for so long a step.", time);
}

#endif
