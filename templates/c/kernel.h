/* Matrix products. Dense matrices are stored by columns, with the rows padded to a multiple of four. */
#ifndef KERNEL_H
#define KERNEL_H

#include <string.h>

#include "model.h"

#define PADDED(rows) (((rows) + 3) / 4 * 4)

enum { PANEL = 32 }; /* rows whose sums stay in registers */

/* y = M x, for a matrix of `rows` (padded) and `columns` whose columns are `stride` apart. */
typedef void Product(const double *M, size_t stride, int rows, int columns, const double *x, double *y);

#if defined(__GNUC__)

typedef double Quad __attribute__((vector_size(32), aligned(8), may_alias));

/* `quads` is a constant at every call, so the tests of it vanish. */
static inline __attribute__((always_inline)) void
panel_product(const double *M, size_t stride, int quads, int columns, const double *x, double *y) {
    Quad s0 = {0, 0, 0, 0}, s1 = s0, s2 = s0, s3 = s0, s4 = s0, s5 = s0, s6 = s0, s7 = s0;
    Quad *out = (Quad *)y;
    for (int j = 0; j < columns; j++, M += stride) {
        const Quad *column = (const Quad *)M, factor = {x[j], x[j], x[j], x[j]};
        s0 += column[0] * factor;
        if (quads > 1) s1 += column[1] * factor;
        if (quads > 2) s2 += column[2] * factor;
        if (quads > 3) s3 += column[3] * factor;
        if (quads > 4) s4 += column[4] * factor, s5 += column[5] * factor;
        if (quads > 4) s6 += column[6] * factor, s7 += column[7] * factor;
    }
    out[0] = s0;
    if (quads > 1) out[1] = s1;
    if (quads > 2) out[2] = s2;
    if (quads > 3) out[3] = s3;
    if (quads > 4) out[4] = s4, out[5] = s5, out[6] = s6, out[7] = s7;
}

static inline __attribute__((always_inline)) void
any_product(const double *M, size_t stride, int rows, int columns, const double *x, double *y) {
    for (; rows >= 32; rows -= 32, M += 32, y += 32) panel_product(M, stride, 8, columns, x, y);
    if (rows >= 16) panel_product(M, stride, 4, columns, x, y), rows -= 16, M += 16, y += 16;
    if (rows == 12) panel_product(M, stride, 3, columns, x, y);
    if (rows == 8) panel_product(M, stride, 2, columns, x, y);
    if (rows == 4) panel_product(M, stride, 1, columns, x, y);
}

#else

static void any_product(const double *M, size_t stride, int rows, int columns, const double *x, double *y) {
    memset(y, 0, (size_t)rows * sizeof *y);
    for (int j = 0; j < columns; j++, M += stride)
        for (int i = 0; i < rows; i++) y[i] += M[i] * x[j];
}

#endif

static void plain_product(const double *M, size_t stride, int rows, int columns, const double *x, double *y) {
    any_product(M, stride, rows, columns, x, y);
}

#if defined(__GNUC__) && defined(__x86_64__) && (defined(__clang__) || !defined(_WIN32))

#include <cpuid.h>

__attribute__((target("avx"))) static void
wide_product(const double *M, size_t stride, int rows, int columns, const double *x, double *y) {
    any_product(M, stride, rows, columns, x, y);
}

/* The same sums in the same order, in wider registers where processor and system have them. */
static Product *best_product(void) {
    unsigned a, b, c, d;
    if (!__get_cpuid(1, &a, &b, &c, &d) || !(c & bit_OSXSAVE) || !(c & bit_AVX)) return plain_product;
    __asm__("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
    return (a & 6) == 6 ? wide_product : plain_product;
}

#else

static Product *best_product(void) { return plain_product; }

#endif

/* Y = M X, for a square M of `size` and `count` columns, a panel at a time so that it stays in the cache. */
static inline void matrix_product(Product *product, const double *M, int size, const double *X, int count, double *Y) {
    const int rows = PADDED(size);
    for (int top = 0; top < rows; top += PANEL)
        for (size_t j = 0; j < (size_t)count; j++)
            product(M + top, (size_t)rows, rows - top < PANEL ? rows - top : PANEL, size, X + j * rows, Y + j * rows + top);
}

/* One row of M times x. */
static double row_product(const Sparse *M, int row, const double *x) {
    double sum = 0;
    for (int k = M->starts[row]; k < M->starts[row + 1]; k++) sum += M->values[k] * x[M->columns[k]];
    return sum;
}

#endif
