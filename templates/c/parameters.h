/* Parameters: a mode's matrices are a blend of those at the corners of a grid. All corners have one pattern, so only
   the values are blended, into memory that the instance has. That is done when the matrices are next needed. */
#ifndef PARAMETERS_H
#define PARAMETERS_H

#include "instance.h"

#if N_PARAMETERS
/* The number of the level at or below a parameter's value, and the share of the level above it. */
static int cell_of(int parameter, double value, double *upper) {
    const double *levels = LEVELS + FIRST_LEVELS[parameter];
    const int last = FIRST_LEVELS[parameter + 1] - FIRST_LEVELS[parameter] - 1;
    int cell = 0;
    while (cell < last - 1 && value >= levels[cell + 1]) cell++;
    *upper = (value - levels[cell]) / (levels[cell + 1] - levels[cell]);
    *upper = *upper > 1 ? 1 : *upper > 0 ? *upper : 0;
    return cell;
}

static void blend(Instance *self, int mode) {
    Flow *flow = &self->flows[mode];
    const size_t count = BLENDS[mode].count;
    double uppers[N_PARAMETERS];
    int cells[N_PARAMETERS];
    for (int p = 0; p < N_PARAMETERS; p++) cells[p] = cell_of(p, self->state.parameters[p], &uppers[p]);
    memset(flow->values, 0, count * sizeof *flow->values);
    for (int sides = 0; sides < 1 << N_PARAMETERS; sides++) {
        size_t corner = 0;
        double share = 1;
        for (int p = 0; p < N_PARAMETERS; p++) {
            const int is_upper = sides >> p & 1;
            corner = corner * (size_t)(FIRST_LEVELS[p + 1] - FIRST_LEVELS[p]) + (size_t)(cells[p] + is_upper);
            share *= is_upper ? uppers[p] : 1 - uppers[p];
        }
        for (size_t k = 0; share != 0 && k < count; k++) flow->values[k] += share * BLENDS[mode].values[corner * count + k];
    }
    flow->data = MODES[mode];
    flow->dynamics = *MODES[mode].dynamics, flow->readout = *MODES[mode].readout;
    flow->data.dynamics = &flow->dynamics, flow->data.readout = &flow->readout;
    flow->dynamics.values = flow->values;
    flow->readout.values = flow->dynamics.values + flow->dynamics.starts[MODES[mode].size];
    if (IS_LARGE) {
        flow->elimination = *MODES[mode].elimination, flow->data.elimination = &flow->elimination;
        flow->elimination.values = flow->readout.values + flow->readout.starts[N_OUTPUTS];
    }
    for (int k = 0; k < CACHE_SLOTS; k++) flow->slots[k].step = 0;
    memcpy(flow->blended_for, self->state.parameters, sizeof flow->blended_for);
    flow->is_filled = flow->rungs = 0, flow->rate = 0;
#if N_RULES
    flow->has_guards_filled = 0;
#endif
}

/* The mode's matrices at the present values. */
static inline const ModeData *data_of(Instance *self, int mode) {
    Flow *flow = &self->flows[mode];
    if (!flow->data.size || memcmp(flow->blended_for, self->state.parameters, sizeof flow->blended_for)) blend(self, mode);
    return &flow->data;
}

/* A value outside its range counts as the nearest end, so the bounds still hold. That is warned of once in a run. */
static Status set_parameter(Instance *self, int parameter, double value) {
    State *state = &self->state;
    const double low = LEVELS[FIRST_LEVELS[parameter]], high = LEVELS[FIRST_LEVELS[parameter + 1] - 1];
    const double slack = 1e-12 * (high - low);
    if (value != state->parameters[parameter]) state->parameters[parameter] = value, state->is_fresh = 1, self->steady = NULL;
    if ((value >= low - slack && value <= high + slack) || state->was_clamped) return STATUS_OK;
    state->was_clamped = 1;
    return report(self, STATUS_WARNING, "The parameter %s is %.15g, outside its range from %.12g to %.12g. The nearest end "
                  "is used.", PARAMETER_NAMES[parameter], value, low, high);
}
#else
#define data_of(self, mode) (&MODES[mode])
#endif

#endif
