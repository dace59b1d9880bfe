/* Step up to the first instant at which a guard becomes true, however briefly.

   A guard g moves by at most V = sqrt(h * integral of g'^2) in a step of h, so it stays below (g(0) + g(h) + V) / 2.
   The integral is x'^T W x' for a Gramian W of the guard. Steps and Gramians are kept on a ladder of lengths that
   double, and a step is halved until that bound clears it. In the shortest step g is its Taylor polynomial. */
#ifndef CROSSING_H
#define CROSSING_H

#include "guards.h"

/* A rung holds what its step adds to x, as a matrix, and then the Gramian of each of the mode's rules. */
static double *on_rung(const Instance *self, int level, int rule) {
    const int mode = self->state.mode;
    const int place = rule == NO_RULE ? 0 : 1 + rule - FIRST_RULES[mode];
    return self->flows[mode].ladder + ((size_t)level * matrices_on_rung(mode) + place) * matrix_size(mode);
}

static double dot(const double *first, const double *second, int n) {
    double sum = 0;
    for (int i = 0; i < n; i++) sum += first[i] * second[i];
    return sum;
}

static void fill_shortest_gramian(Instance *self, int rule, double step) {
    const int n = MODES[self->state.mode].size;
    const size_t rows = (size_t)PADDED(n);
    const double *A = flow_of(self, self->state.mode)->slope;
    double *W = on_rung(self, 0, rule), (*terms)[ROWS + 2 * N_HELD] = self->series, *mixed = self->vectors[0];
    expand(rows_of(self, &RULES[rule]), 1, (size_t)(n + N_HELD), terms[0]);
    for (int k = 1; k < SERIES_TERMS; k++)
        for (int j = 0; j < n; j++) terms[k][j] = dot(terms[k - 1], A + j * rows, n) * step / k;
    memset(W, 0, rows * n * sizeof *W);
    for (int k = 0; k < SERIES_TERMS; k++) {
        memset(mixed, 0, (size_t)n * sizeof *mixed);
        for (int other = 0; other < SERIES_TERMS; other++) subtract_row(mixed, terms[other], -step / (k + other + 1), (size_t)n);
        for (int j = 0; j < n; j++) subtract_row(W + j * rows, mixed, -terms[k][j], (size_t)n);
    }
}

/* Over twice the step, W becomes W + S^T W S, where S is the step's own matrix. */
static void fill_doubled_gramian(Instance *self, int rule, int level) {
    const int n = MODES[self->state.mode].size;
    const size_t rows = (size_t)PADDED(n);
    const double *before = on_rung(self, level - 1, rule);
    double *S = self->work[0], *half = self->work[1], *W = on_rung(self, level, rule);
    memcpy(S, on_rung(self, level - 1, NO_RULE), rows * n * sizeof *S);
    scale_and_add_identity(S, (size_t)n, 1);
    matrix_product(self->product, before, n, S, n, half);
    for (size_t j = 0; j < (size_t)n; j++)
        for (size_t i = 0; i < j; i++) swap_rows(half + j * rows + i, half + i * rows + j, 1);
    matrix_product(self->product, half, n, S, n, W);
    for (size_t k = 0; k < rows * n; k++) W[k] = magnitude(W[k] + before[k]) < 1e-150 ? 0 : W[k] + before[k];
}

static void fill_ladder(Instance *self, int top) {
    const int mode = self->state.mode, n = MODES[mode].size;
    for (int *level = &flow_of(self, mode)->rungs; *level <= top; ++*level) {
        double *change = on_rung(self, *level, NO_RULE);
        if (*level) {
            memcpy(change, on_rung(self, *level - 1, NO_RULE), matrix_size(mode) * sizeof *change);
            double_change(self, n, change, 0, 0);
        } else {
            fill_change(self, mode, change, SHORTEST_STEPS[mode], 0);
        }
        for (int k = FIRST_RULES[mode]; k < FIRST_RULES[mode + 1]; k++) {
            if (RULES[k].has_guard && *level) fill_doubled_gramian(self, k, *level);
            if (RULES[k].has_guard && !*level) fill_shortest_gramian(self, k, SHORTEST_STEPS[mode]);
        }
    }
}

/* Whether every guard stays false from `start` to `end`. The level's step is at least `step`. */
static int is_clear(Instance *self, const double *start, const double *end, double step, int level, const Watched *guards, int count) {
    const int n = MODES[self->state.mode].size;
    double *slope = self->vectors[0], *weighted = self->vectors[1];
    if (count) slope_at(self, self->state.mode, start, slope);
    for (const Watched *guard = guards; guard < guards + count; guard++) {
        const double after = guard->level - row_product(rows_of(self, &RULES[guard->rule]), 0, end);
        const double room = guard->level - row_product(rows_of(self, &RULES[guard->rule]), 0, start) + after + 2 * guard->noise;
        self->product(on_rung(self, level, guard->rule), (size_t)PADDED(n), PADDED(n), n, slope, weighted);
        if (!(after > 0 && step * dot(slope, weighted, n) <= room * room && isfinite(room * room))) return 0;
    }
    return 1;
}

/* Where in (0, 1] a polynomial that starts below zero first reaches it; infinity if it does not. */
static double first_root(const double *series, double noise) {
    double start = 0, at_start = series[0], width = 1;
    while (start < 1) {
        const double end = smaller(1, start + width);
        double at_end = 0, bend = 0;
        for (int k = SERIES_TERMS - 1; k >= 0; k--) at_end = at_end * end + series[k];
        for (int k = SERIES_TERMS - 1; k >= 2; k--) bend = bend * end + k * (k - 1) * magnitude(series[k]);
        if (!isfinite(at_end + bend)) break;
        if (at_end < 0 && larger(at_start, at_end) + bend * (end - start) * (end - start) / 8 <= noise)
            start = end, at_start = at_end, width *= 2;
        else if (width <= DBL_EPSILON)
            return end;
        else
            width /= 2;
    }
    return INFINITY;
}

/* Move on by a short step, or until a guard is true. Return the share of the step that was taken. */
static double approach(Instance *self, double step, const Watched *guards, int count, int *crossed) {
    State *state = &self->state;
    const int n = MODES[state->mode].size;
    double (*terms)[ROWS + 2 * N_HELD] = self->series, share = INFINITY, series[SERIES_TERMS];
    memcpy(terms[0], state->z, sizeof state->z);
    for (int k = 1; k < SERIES_TERMS; k++) {
        slope_at(self, state->mode, terms[k - 1], terms[k]);
        for (int i = 0; i < n + N_HELD; i++) terms[k][i] = i < n ? terms[k][i] * step / k : 0;
    }
    for (const Watched *guard = guards; guard < guards + count; guard++) {
        for (int k = 0; k < SERIES_TERMS; k++) series[k] = row_product(rows_of(self, &RULES[guard->rule]), 0, terms[k]);
        series[0] -= guard->level;
        const double root = first_root(series, guard->noise);
        if (root < share) share = root, *crossed = guard->rule;
    }
    share = smaller(share, 1);
    for (int i = 0; i < n; i++) {
        double change = 0;
        for (int k = SERIES_TERMS - 1; k > 0; k--) change = (change + terms[k][i]) * share;
        state->z[i] += change;
    }
    return share;
}

/* Move on by `*span`, or until the guard `*crossed` is true, and leave the time taken in `*span`.
   A whole step of the importer's is likely to come again, so its own exponential is worth keeping. */
static Status seek(Instance *self, double time, double *span, int is_whole, const Watched *guards, int count, int *crossed) {
    State *state = &self->state;
    const int n = MODES[state->mode].size;
    double *start = self->start, *change = self->vectors[2], step = SHORTEST_STEPS[state->mode], left = *span;
    int level = 0;
    if (is_whole && !count) return plain_step(self, time, left);
    for (; step <= left && level < N_LEVELS - 1; level++) step *= 2;
    fill_ladder(self, level);
    if (is_whole && step >= left) {
        memcpy(start, state->z, sizeof state->z);
        plain_step(self, time, left);
        if (is_clear(self, start, state->z, left, level, guards, count)) return STATUS_OK;
        memcpy(state->z, start, sizeof state->z);
    }
    for (int tries = 0; left > 0; tries++) {
        if (tries == MOST_TRIES) return lost(self, time);
        while (level >= 0 && step > left) level--, step /= 2;
        if (level >= 0) {
            memcpy(start, state->z, sizeof state->z);
            self->product(on_rung(self, level, NO_RULE), (size_t)PADDED(n), PADDED(n), n + N_HELD, start, change);
            for (int i = 0; i < n; i++) state->z[i] += change[i];
            if (is_clear(self, start, state->z, step, level, guards, count)) {
                left -= step;
                if (level + 1 < self->flows[state->mode].rungs && 2 * step <= left) level++, step *= 2;
            } else {
                memcpy(state->z, start, sizeof state->z);
                level--, step /= 2;
            }
            continue;
        }
        if (!isfinite(dot(state->z, state->z, n))) return lost(self, time);
        level = 0, step = SHORTEST_STEPS[state->mode];
        const double part = smaller(left, step), share = approach(self, part, guards, count, crossed);
        if (*crossed != NO_RULE) {
            *span = *span - left + share * part;
            break;
        }
        left -= part;
    }
    return STATUS_OK;
}

#endif
