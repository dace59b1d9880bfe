/* The continuous part of a large model: steps by sparse solves, with error control.

   With W = inv(E - tA) E, a step of h adds G(W) v to x, where v = t inv(E - tA) (A x + B u) and
   G(w) = (exp((1 - 1/w) h/t) - 1) / (w - 1). G is summed as a Chebyshev series on (0, 1), whose last terms
   estimate the error. Results never depend on the cache, so a restored state replays bit for bit. */
#ifndef SPARSE_FLOW_H
#define SPARSE_FLOW_H

#include <float.h>

#include "parameters.h"

static inline double magnitude(double value) { return value < 0 ? -value : value; }

/* The largest magnitude, or infinity if an entry is not finite. */
static double largest(const double *x, int n) {
    double found = 0;
    for (int i = 0; i < n; i++)
        if (!(magnitude(x[i]) <= found)) found = isfinite(x[i]) ? magnitude(x[i]) : INFINITY;
    return found;
}

/* exp(z) - 1 for z <= 0. The FMU is not linked with the mathematical library. */
static double decay(double z) {
    int doublings = 0;
    double change = 0;
    for (; z < -0.125; z /= 2) doublings++;
    for (int order = 12; order > 0; order--) change = z * (1 + change) / order;
    for (; doublings > 0; doublings--) change *= 2 + change;
    return change;
}

static void fill_series(double ratio, double *series) {
    memset(series, 0, TERMS * sizeof *series);
    for (int j = 0; j < N_NODES; j++) {
        const double w = (NODES[j] + 1) / 2, value = decay(ratio * (w - 1) / w) / (w - 1) * 2 / N_NODES;
        double before = NODES[j], now = 1;
        for (int k = 0; k < TERMS; k++) {
            const double next = 2 * NODES[j] * now - before;
            series[k] += value * now;
            before = now, now = next;
        }
    }
    series[0] /= 2;
}

/* The value at t of the polynomial with this many coefficients. */
static inline double value_at(const double *coefficients, int count, double t) {
    return coefficients[0] + t * (coefficients[1] + (count > 2 ? t * coefficients[2] : 0));
}

/* E - tA = L D U or, for a structure, M + tD + ttK = L D U: a row of L and a column of U at a time.
   They share one pattern, which is written to the mode's `rows`. The slot holds D, then L by columns, then U by rows. */
static void factorise(Instance *self, int mode, Slot *slot) {
    const Elimination *plan = data_of(self, mode)->elimination;
    const int n = plan->size, powers = n < MODES[mode].size ? 3 : 2;
    int *rows = self->flows[mode].rows, *seen = self->marks[0], *ends = self->marks[1], *stack = self->marks[2];
    double *D = slot->matrix, *L = D + n, *U = L + plan->factor_starts[n];
    double *row = self->scratch[0], *column = self->scratch[1];
    for (int k = 0; k < n; k++) {
        int top = n;
        row[k] = column[k] = 0;
        seen[k] = k;
        ends[k] = plan->factor_starts[k];
        for (int p = plan->starts[k]; p < plan->starts[k + 1]; p++) {
            const double *entry = plan->values + 2 * powers * (size_t)p;
            int i = plan->columns[p], length = 0;
            row[i] = value_at(entry, powers, slot->step);
            column[i] = value_at(entry + powers, powers, slot->step);
            for (; seen[i] != k; i = plan->parents[i]) stack[length++] = i, seen[i] = k;
            while (length > 0) stack[--top] = stack[--length];
        }
        D[k] = row[k];
        row[k] = column[k] = 0;
        for (; top < n; top++) {
            const int i = stack[top], end = ends[i]++;
            const double across = row[i], down = column[i];
            row[i] = column[i] = 0;
            for (int p = plan->factor_starts[i]; p < end; p++) {
                row[rows[p]] -= U[p] * across;
                column[rows[p]] -= L[p] * down;
            }
            rows[end] = k;
            L[end] = across / D[i];
            U[end] = down / D[i];
            D[k] -= L[end] * down;
        }
    }
}

static const Slot *factors_for(Instance *self, double shift) {
    Slot *slots = self->flows[self->state.mode].slots, *found = NULL, *oldest = slots;
    for (int k = 0; k < CACHE_SLOTS; k++) {
        if (slots[k].step == shift) found = &slots[k];
        if (slots[k].last_used < oldest->last_used) oldest = &slots[k];
    }
    if (!found) {
        found = oldest;
        found->step = shift;
        factorise(self, self->state.mode, found);
    }
    found->last_used = ++self->clock;
    return found;
}

/* x = inv(E - tA) b. They may be the same array. Of a structure only the velocities need a solve, since the
   positions are b's own plus t times those. */
static void solve(Instance *self, const Slot *slot, const double *b, double *x) {
    const int mode = self->state.mode, n = MODES[mode].elimination->size, *rows = self->flows[mode].rows;
    const int positions = MODES[mode].size - n;
    const Sparse *A = data_of(self, mode)->dynamics;
    const int *order = MODES[mode].elimination->order, *starts = MODES[mode].elimination->factor_starts;
    const double *D = slot->matrix, *L = D + n, *U = L + starts[n];
    double *y = self->scratch[0];
    for (int i = 0; i < n; i++) {
        const int row = positions + order[i];
        y[i] = b[row];
        for (int k = A->starts[row]; positions && k < A->starts[row + 1]; k++)
            if (A->columns[k] < positions) y[i] += slot->step * A->values[k] * b[A->columns[k]];
    }
    for (int i = 0; i < n; i++) {
        const double known = y[i];
        if (magnitude(known) < 1e-300) continue; /* products of subnormal numbers are very slow */
        for (int p = starts[i]; p < starts[i + 1]; p++) y[rows[p]] -= L[p] * known;
    }
    for (int i = n; i-- > 0;) {
        double sum = y[i] / D[i];
        for (int p = starts[i]; p < starts[i + 1]; p++) sum -= U[p] * y[rows[p]];
        x[positions + order[i]] = y[i] = magnitude(sum) < 1e-300 ? 0 : sum;
    }
    for (int i = 0; i < positions; i++) x[i] = b[i] + slot->step * x[positions + i];
}

/* Whether x solves (E - tA) x = b to round-off, which elimination without pivots does not promise. */
static int is_solved(const ModeData *data, double shift, const double *b, const double *x) {
    const Sparse *A = data->dynamics, *E = data->mass;
    const double scale = largest(x, data->size) + 1e-280;
    for (int i = 0; i < data->size; i++) {
        double rest = (E ? row_product(E, i, x) : x[i]) - b[i], weight = E ? 0 : 1;
        for (int k = E ? E->starts[i] : 0; E && k < E->starts[i + 1]; k++) weight += magnitude(E->values[k]);
        for (int k = A->starts[i]; k < A->starts[i + 1]; k++)
            if (A->columns[k] < data->size)
                rest -= shift * A->values[k] * x[A->columns[k]], weight += shift * magnitude(A->values[k]);
        if (!(magnitude(rest) <= BACKWARD_ERROR * weight * scale)) return 0;
    }
    return 1;
}

/* Move x on and return the number of terms used; or leave x, and return 0. */
static int attempt(Instance *self, double *z, double step) {
    const ModeData *data = data_of(self, self->state.mode);
    const int n = data->size;
    double *term = self->scratch[2], *before = self->scratch[3], *mapped = self->scratch[4], *total = self->scratch[5];
    double shift = 1, series[TERMS], sizes[4] = {0, 0, 0, 0};
    if (step < 1e-300 || step > LONGEST_STEPS[self->state.mode]) return 0;
    while (step / shift >= 32) shift *= 2;
    while (step / shift < 16) shift /= 2;
    const Slot *slot = factors_for(self, shift);
    const double start = largest(z, n) + 1e-280;
    fill_series(step / shift, series);
    for (int i = 0; i < n; i++) mapped[i] = shift * row_product(data->dynamics, i, z);
    solve(self, slot, mapped, term);
    if (!is_solved(data, shift, mapped, term)) return 0;
    memcpy(total, z, (size_t)n * sizeof *z);
    for (int order = 0; order < TERMS; order++) {
        if (order) {
            for (int i = 0; i < n; i++) mapped[i] = data->mass ? row_product(data->mass, i, term) : term[i];
            solve(self, slot, mapped, mapped);
            for (int i = 0; i < n; i++) {
                const double next = 2 * mapped[i] - term[i], last = term[i];
                term[i] = order == 1 ? next : 2 * next - before[i];
                before[i] = last;
            }
        }
        for (int i = 0; i < n; i++) total[i] += series[order] * term[i];
        /* The coefficients change sign, so one small term says little. */
        sizes[order % 4] = magnitude(series[order]) * largest(term, n);
        const double scale = largest(total, n), error = sizes[0] + sizes[1] + sizes[2] + sizes[3];
        if (!isfinite(scale)) return 0;
        if (order >= 3 && error <= TOLERANCE * (scale > start ? scale : start)) {
            memcpy(z, total, (size_t)n * sizeof *z);
            return order + 1;
        }
    }
    return 0;
}

/* Take the step in halves, quarters and so on where it must be. If it fails, x stays as it was. */
static Status plain_step(Instance *self, double time, double step) {
    double *z = self->vectors[1], part = step;
    uint64_t left = 1;
    memcpy(z, self->state.z, sizeof self->state.z);
    for (int count = 0, level = 0; count < ATTEMPTS; count++) {
        const int terms = attempt(self, z, part);
        if (!terms) {
            if (level == HALVINGS) break;
            level++, left *= 2, part /= 2;
        } else if (--left == 0) {
            memcpy(self->state.z, z, sizeof self->state.z);
            return STATUS_OK;
        } else if (left % 2 == 0 && terms <= EASY_TERMS) {
            level--, left /= 2, part *= 2;
        }
    }
    return report(self, STATUS_ERROR, "At time %g a step of %g s cannot be integrated to %g: the state overflows, or oscillates "
                  "too fast. Use shorter steps, or reduce the model first.", time, step, TOLERANCE);
}

#endif
