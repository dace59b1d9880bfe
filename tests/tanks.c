/* An FMI 3 FMU as another tool might write it: not linear, with arrays, a Boolean switch and outputs that refresh lazily.

   x1' = u1 - k x1^2,  x2' = x1 + u2 - (valve ? 3 : 1) x2,  y = x2 + x1 / 2.  It starts at rest, at x = (1, 1), u = (1, 0).
   With -DFAULT=1 its directional derivatives leave y out. With -DFAULT=2, y is worked out only at events. */
#include <stdlib.h>
#include <string.h>

#include "fmi3Functions.h"

enum { X = 1, SLOPE = 3, U = 5, Y = 7, K = 8, VALVE = 9 };

typedef struct {
    double v[VALVE + 1];
    int is_stale;
} Tanks;

static int size_of(fmi3ValueReference vr) { return vr >= X && vr < Y ? 2 : 1; }

static void slopes(double *v) {
    v[SLOPE] = v[U] - v[K] * v[X] * v[X];
    v[SLOPE + 1] = v[X] + v[U + 1] - (v[VALVE] ? 3 : 1) * v[X + 1];
}

static fmi3Status refresh(Tanks *it) {
    slopes(it->v);
    it->v[Y] = it->v[X + 1] + it->v[X] / 2;
    it->is_stale = 0;
    return fmi3OK;
}

static Tanks *made(void) {
    Tanks *it = calloc(1, sizeof *it);
    it->v[X] = it->v[X + 1] = it->v[U] = it->v[K] = 1;
    return it;
}

fmi3Instance fmi3InstantiateModelExchange(fmi3String a, fmi3String b, fmi3String c, fmi3Boolean d, fmi3Boolean e,
                                          fmi3InstanceEnvironment f, fmi3LogMessageCallback g) {
    return made();
}

fmi3Instance fmi3InstantiateCoSimulation(fmi3String a, fmi3String b, fmi3String c, fmi3Boolean d, fmi3Boolean e,
                                         fmi3Boolean f, fmi3Boolean g, const fmi3ValueReference h[], size_t i,
                                         fmi3InstanceEnvironment j, fmi3LogMessageCallback k, fmi3IntermediateUpdateCallback l) {
    return made();
}

void fmi3FreeInstance(fmi3Instance c) { free(c); }

fmi3Status fmi3ExitInitializationMode(fmi3Instance c) { return refresh(c); }

fmi3Status fmi3UpdateDiscreteStates(fmi3Instance c, fmi3Boolean *a, fmi3Boolean *b, fmi3Boolean *d, fmi3Boolean *e,
                                    fmi3Boolean *f, fmi3Float64 *g) {
    *a = *b = *d = *e = *f = 0;
    return refresh(c);
}

fmi3Status fmi3GetFloat64(fmi3Instance c, const fmi3ValueReference vr[], size_t count, fmi3Float64 out[], size_t n) {
    Tanks *it = c;
    if (it->is_stale && FAULT != 2) refresh(it);
    for (size_t k = 0; k < count; k++)
        for (int i = 0; i < size_of(vr[k]); i++, n--) *out++ = it->v[vr[k] + i];
    return n ? fmi3Error : fmi3OK;
}

fmi3Status fmi3SetFloat64(fmi3Instance c, const fmi3ValueReference vr[], size_t count, const fmi3Float64 in[], size_t n) {
    Tanks *it = c;
    it->is_stale = 1;
    for (size_t k = 0; k < count; k++)
        for (int i = 0; i < size_of(vr[k]); i++, n--) it->v[vr[k] + i] = *in++;
    return n ? fmi3Error : fmi3OK;
}

fmi3Status fmi3SetBoolean(fmi3Instance c, const fmi3ValueReference vr[], size_t count, const fmi3Boolean in[], size_t n) {
    ((Tanks *)c)->v[VALVE] = in[0];
    return fmi3OK;
}

fmi3Status fmi3SetContinuousStates(fmi3Instance c, const fmi3Float64 x[], size_t n) {
    return fmi3SetFloat64(c, (fmi3ValueReference[]){X}, 1, x, n);
}

fmi3Status fmi3GetContinuousStates(fmi3Instance c, fmi3Float64 x[], size_t n) {
    memcpy(x, ((Tanks *)c)->v + X, n * sizeof *x);
    return fmi3OK;
}

fmi3Status fmi3GetNominalsOfContinuousStates(fmi3Instance c, fmi3Float64 x[], size_t n) {
    x[0] = x[1] = 1;
    return fmi3OK;
}

/* This clears the flag without working out y. */
fmi3Status fmi3GetContinuousStateDerivatives(fmi3Instance c, fmi3Float64 out[], size_t n) {
    Tanks *it = c;
    slopes(it->v);
    it->is_stale = 0;
    memcpy(out, it->v + SLOPE, n * sizeof *out);
    return fmi3OK;
}

fmi3Status fmi3CompletedIntegratorStep(fmi3Instance c, fmi3Boolean a, fmi3Boolean *event, fmi3Boolean *end) {
    *event = *end = 0;
    ((Tanks *)c)->is_stale = 1;
    return fmi3OK;
}

fmi3Status fmi3GetDirectionalDerivative(fmi3Instance c, const fmi3ValueReference unknowns[], size_t count,
                                        const fmi3ValueReference known[], size_t one, const fmi3Float64 seed[], size_t n,
                                        fmi3Float64 out[], size_t m) {
    const double *v = ((Tanks *)c)->v;
    double d[VALVE] = {0};
    memcpy(d + known[0], seed, n * sizeof *seed);
    d[SLOPE] = d[U] - 2 * v[K] * v[X] * d[X];
    d[SLOPE + 1] = d[X] + d[U + 1] - (v[VALVE] ? 3 : 1) * d[X + 1];
    d[Y] = FAULT == 1 ? 0 : d[X + 1] + d[X] / 2;
    for (size_t k = 0; k < count; k++)
        for (int i = 0; i < size_of(unknowns[k]); i++) *out++ = d[unknowns[k] + i];
    return fmi3OK;
}

fmi3Status fmi3DoStep(fmi3Instance c, fmi3Float64 time, fmi3Float64 step, fmi3Boolean a, fmi3Boolean *event,
                      fmi3Boolean *end, fmi3Boolean *early, fmi3Float64 *reached) {
    double *v = ((Tanks *)c)->v;
    const int parts = 1 + (int)(step / 1e-4);
    for (int k = 0; k < parts; k++) slopes(v), v[X] += step / parts * v[SLOPE], v[X + 1] += step / parts * v[SLOPE + 1];
    *event = *end = *early = 0, *reached = time + step;
    return refresh(c);
}
