/* The continuous part: derivatives, and exact steps by cached matrix exponentials. */
#ifndef FLOW_H
#define FLOW_H

#include <float.h>

#include "parameters.h"

static inline double magnitude(double value) { return value < 0 ? -value : value; }

/* Write a sparse matrix out by rows of `width`. */
static void expand(const Sparse *M, int size, size_t width, double *rows) {
    memset(rows, 0, size * width * sizeof *rows);
    for (int i = 0; i < size; i++)
        for (int k = M->starts[i]; k < M->starts[i + 1]; k++) rows[i * width + M->columns[k]] = M->values[k];
}

static void subtract_row(double *row, const double *other, double factor, size_t width) {
    for (size_t j = 0; j < width; j++) row[j] -= factor * other[j];
}

static void swap_rows(double *first, double *second, size_t width) {
    for (size_t j = 0; j < width; j++) {
        const double kept = first[j];
        first[j] = second[j];
        second[j] = kept;
    }
}

/* R = inv(E) R, both stored by rows, by elimination with scaled rows and partial pivoting. E is used up. */
static void solve_in_place(double *E, size_t n, double *R, size_t width) {
    for (size_t i = 0; i < n; i++) {
        double largest = 0;
        for (size_t j = 0; j < n; j++)
            if (magnitude(E[i * n + j]) > largest) largest = magnitude(E[i * n + j]);
        for (size_t j = 0; j < n; j++) E[i * n + j] /= largest;
        for (size_t j = 0; j < width; j++) R[i * width + j] /= largest;
    }
    for (size_t k = 0; k < n; k++) {
        size_t pivot = k;
        for (size_t i = k; i < n; i++)
            if (magnitude(E[i * n + k]) > magnitude(E[pivot * n + k])) pivot = i;
        swap_rows(E + k * n, E + pivot * n, n);
        swap_rows(R + k * width, R + pivot * width, width);
        for (size_t i = k + 1; i < n; i++) {
            const double factor = E[i * n + k] / E[k * n + k];
            if (factor == 0) continue;
            subtract_row(E + i * n + k, E + k * n + k, factor, n - k);
            subtract_row(R + i * width, R + k * width, factor, width);
        }
    }
    for (size_t k = n; k-- > 0;) {
        for (size_t i = k + 1; i < n; i++)
            if (E[k * n + i] != 0) subtract_row(R + k * width, R + i * width, E[k * n + i], width);
        for (size_t j = 0; j < width; j++) R[k * width + j] /= E[k * n + k];
    }
}

static Flow *flow_of(Instance *self, int mode) {
    Flow *flow = &self->flows[mode];
    const ModeData *data = data_of(self, mode);
    if (flow->is_filled) return flow;
    const size_t n = (size_t)data->size, rows = PADDED(n), width = n + N_HELD;
    expand(data->dynamics, data->size, width, self->work[0]);
    if (data->mass) {
        expand(data->mass, data->size, n, self->work[1]);
        solve_in_place(self->work[1], n, self->work[0], width);
    }
    for (size_t j = 0; j < width; j++) {
        double sum = 0;
        for (size_t i = 0; i < n; i++) {
            flow->slope[j * rows + i] = self->work[0][i * width + j];
            if (j < n) sum += magnitude(flow->slope[j * rows + i]) * data->scale[j] / data->scale[i];
        }
        if (sum > flow->rate) flow->rate = sum;
    }
    flow->is_filled = 1;
    return flow;
}

/* x' for the stacked [x; u]. `out` needs ROWS entries, and is zero beyond the mode's own states. */
static void slope_at(Instance *self, int mode, const double *z, double *out) {
    const int n = MODES[mode].size;
    memset(out, 0, ROWS * sizeof *out);
    self->product(flow_of(self, mode)->slope, (size_t)PADDED(n), PADDED(n), n + N_HELD, z, out);
}

/* M = identity + factor * M, for a square M. */
static void scale_and_add_identity(double *M, size_t n, double factor) {
    for (size_t k = 0; k < PADDED(n) * n; k++) M[k] *= factor;
    for (size_t i = 0; i < n; i++) M[i * PADDED(n) + i] += 1;
}

/* From what a step adds to x, as a matrix W, to what twice that step adds. */
static void double_change(Instance *self, int n, double *W, double step, int ramps) {
    const int width = n + N_HELD * (1 + ramps);
    const size_t rows = (size_t)PADDED(n), square = rows * n, block = rows * N_HELD;
    double *other = self->work[1];
    matrix_product(self->product, W, n, W, width, other);
    for (size_t k = 0; ramps && k < block; k++) other[square + block + k] += step * W[square + k];
    for (size_t k = 0; k < rows * width; k++) {
        W[k] = 2 * W[k] + other[k];
        if (magnitude(W[k]) < 1e-150) W[k] = 0; /* products of subnormal numbers are very slow */
    }
}

/* What a step adds to x, by a Taylor series over a short step, which is then doubled. The doubling works on
   exp(A h) - I, so that slow poles keep their digits beside fast ones. Only the number of doublings
   depends on the scaling of the states. */
static void fill_change(Instance *self, int mode, double *W, double step, int ramps) {
    const Flow *flow = flow_of(self, mode);
    const int n = MODES[mode].size, width = n + N_HELD * (1 + ramps);
    const size_t rows = (size_t)PADDED(n), square = rows * n, block = rows * N_HELD;
    const double *A = flow->slope, *B = A + square;
    double *series = self->work[0], *other = self->work[1];
    int doublings = 0, terms = 3;
    for (; step * flow->rate > 0.125; step /= 2) doublings++;
    for (double left = step * flow->rate / 3; left > 1e-17; left *= step * flow->rate / terms) terms++;
    while (terms < n + 2 && terms < 13) terms++; /* a chain of integrators has a rate near zero */

    /* By Horner's rule, series = 2 (I/2! + A h/3! + ...), and other = I + A h/2! + ... */
    memset(series, 0, square * sizeof *series);
    scale_and_add_identity(series, (size_t)n, 0);
    for (; terms > 1; terms--) {
        matrix_product(self->product, A, n, series, n, other);
        scale_and_add_identity(other, (size_t)n, step / terms);
        if (terms > 2) memcpy(series, other, square * sizeof *series);
    }
    matrix_product(self->product, other, n, A, n + N_HELD, W);
    if (ramps) matrix_product(self->product, series, n, B, N_HELD, W + square + block);
    for (size_t k = 0; k < rows * width; k++) W[k] *= k < square + block ? step : step * step / 2;

    for (; doublings > 0; doublings--, step *= 2) double_change(self, n, W, step, ramps);
}

static const Slot *slot_for(Instance *self, double step) {
    Slot *slots = self->flows[self->state.mode].slots, *found = NULL, *oldest = slots;
    for (int k = 0; k < CACHE_SLOTS; k++) {
        if (slots[k].step == step) found = &slots[k];
        if (slots[k].last_used < oldest->last_used) oldest = &slots[k];
    }
    if (!found || found->ramps < self->state.ramping) {
        found = found ? found : oldest;
        found->step = step;
        found->ramps = self->state.ramping;
        const size_t n = (size_t)MODES[self->state.mode].size;
        fill_change(self, self->state.mode, found->matrix, step, found->ramps);
        for (size_t i = 0; i < n; i++) found->matrix[i * PADDED(n) + i] += 1;
    }
    found->last_used = ++self->clock;
    return found;
}

static inline void apply_slot(Instance *self, const Slot *slot) {
    State *state = &self->state;
    const int n = N_MODES == 1 ? N_STATES : MODES[state->mode].size;
    double *next = self->vectors[0];
    self->product(slot->matrix, (size_t)PADDED(n), PADDED(n), n + N_HELD * (1 + state->ramping), state->z, next);
    if (n == N_STATES)
        memcpy(state->z, next, N_STATES * sizeof *next);
    else
        memcpy(state->z, next, (size_t)n * sizeof *next);
    for (int k = n; state->ramping && k < n + N_HELD; k++) state->z[k] += slot->step * state->z[k + N_HELD];
}

/* Move on by a step so short that its Taylor series converges at once. */
static void nudge(Instance *self, double step, double rate) {
    State *state = &self->state;
    const int n = MODES[state->mode].size;
    double *term = self->vectors[1], *slope = self->vectors[0], left = 1;
    memcpy(term, state->z, sizeof state->z);
    for (int order = 1, counts = 1; left > 1e-17 || order <= 2 || (counts && order <= 13); left *= magnitude(step) * rate / order++) {
        slope_at(self, state->mode, term, slope);
        counts = 0;
        for (int i = 0; i < n + N_HELD; i++) {
            term[i] = (i < n ? slope[i] : order == 1 ? term[i + N_HELD] : 0) * step / order;
            state->z[i] += term[i];
            counts |= magnitude(term[i]) > 1e-17 * magnitude(state->z[i]);
        }
    }
}

/* An exponential pays only if it is used again. So the first step at new values of the parameters is taken in short
   parts, each a Taylor series on the state alone, unless the model is so stiff that this would cost more. */
static inline int stepped_afresh(Instance *self, double step, double rate) {
#if N_PARAMETERS
    const int is_fresh = self->state.is_fresh;
    self->state.is_fresh = 0;
    if (!is_fresh || !(step * rate < MODES[self->state.mode].size / 2.0)) return 0;
    const int parts = 1 + (int)(step * rate / 2);
    for (int part = 0; part < parts; part++) nudge(self, step / parts, rate);
    return 1;
#else
    (void)self, (void)step, (void)rate;
    return 0;
#endif
}

/* A step within round-off of a recent one (an anchor) is taken as that one, and the difference is carried
   as lag. A larger difference is made up by a Taylor step. Results depend on anchors and lag, never on the
   cache, so a restored state replays bit for bit. */
static inline void advance(Instance *self, double time, double step) {
    State *state = &self->state;
    const double rate = flow_of(self, state->mode)->rate;
    if (stepped_afresh(self, step, rate)) return;
    double anchor = -step, rest = 0; /* not positive: there is no anchor near */
    for (int k = 0; k < N_ANCHORS; k++)
        if (state->anchors[k] > 0 && magnitude(state->anchors[k] - step) < magnitude(anchor - step))
            anchor = state->anchors[k];
    if (anchor != step) {
        rest = state->lag + (step - anchor);
        if (anchor > 0 && magnitude(rest) <= 4 * DBL_EPSILON * (magnitude(time) + step) && magnitude(rest) <= 1e-9 * step) {
            state->lag = rest;
            rest = 0;
        } else if (anchor > 0 && magnitude(rest) <= 1e-3 * step && magnitude(rest) * rate <= 0.5) {
            state->lag = 0;
        } else {
            anchor = state->anchors[state->next_anchor] = step;
            state->next_anchor = (state->next_anchor + 1) % N_ANCHORS;
            rest = 0;
        }
    }
    self->steady = slot_for(self, anchor);
    apply_slot(self, self->steady);
    if (rest != 0) nudge(self, rest, rate);
}

/* A step with no event in it. */
static inline Status plain_step(Instance *self, double time, double step) {
    if (self->steady && self->steady->step == step)
        apply_slot(self, self->steady);
    else
        advance(self, time, step);
    return STATUS_OK;
}

#endif
