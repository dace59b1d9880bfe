/* An FMI 3 FMU round the equations in equations.h, for Model Exchange and Co-Simulation. All variables are in v. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "fmi3Functions.h"

/* It defines COUNT, STATES, INDICATORS, the offsets X and DX, STARTS, ONLY_ONCE, equations() and event(). */
#include "equations.h"

typedef struct {
    double v[COUNT], z[INDICATORS + 1];
} Plant;

static Plant *current(fmi3Instance c) {
    Plant *it = c;
    equations(it->v, it->z);
    return it;
}

static Plant *made(void) {
    static const double starts[COUNT] = STARTS;
    static int instances;
    if (ONLY_ONCE && instances++) return NULL;
    Plant *it = calloc(1, sizeof *it);
    memcpy(it->v, starts, sizeof starts);
    return it;
}

fmi3Instance fmi3InstantiateModelExchange(fmi3String a, fmi3String b, fmi3String c, fmi3Boolean d, fmi3Boolean e,
                                          fmi3InstanceEnvironment f, fmi3LogMessageCallback g) {
    return made();
}

fmi3Instance fmi3InstantiateCoSimulation(fmi3String a, fmi3String b, fmi3String c, fmi3Boolean d, fmi3Boolean e,
                                         fmi3Boolean f, fmi3Boolean g, const fmi3ValueReference h[], size_t i,
                                         fmi3InstanceEnvironment j, fmi3LogMessageCallback k,
                                         fmi3IntermediateUpdateCallback l) {
    return made();
}

void fmi3FreeInstance(fmi3Instance c) { free(c); }

#define ACCESS(Type)                                                                                          \
    fmi3Status fmi3Get##Type(fmi3Instance c, const fmi3ValueReference r[], size_t n, fmi3##Type out[], size_t m) { \
        Plant *it = current(c);                                                                               \
        for (size_t k = 0; k < n; k++) out[k] = (fmi3##Type)it->v[r[k]];                                      \
        return fmi3OK;                                                                                        \
    }                                                                                                         \
    fmi3Status fmi3Set##Type(fmi3Instance c, const fmi3ValueReference r[], size_t n, const fmi3##Type in[], size_t m) { \
        for (size_t k = 0; k < n; k++) ((Plant *)c)->v[r[k]] = in[k];                                         \
        return fmi3OK;                                                                                        \
    }
ACCESS(Float64)
ACCESS(Float32)
ACCESS(Int32)
ACCESS(Boolean)

fmi3Status fmi3SetTime(fmi3Instance c, fmi3Float64 time) { return ((Plant *)c)->v[0] = time, fmi3OK; }

fmi3Status fmi3SetContinuousStates(fmi3Instance c, const fmi3Float64 x[], size_t n) {
    return memcpy(((Plant *)c)->v + X, x, n * sizeof *x), fmi3OK;
}

fmi3Status fmi3GetContinuousStates(fmi3Instance c, fmi3Float64 x[], size_t n) {
    return memcpy(x, ((Plant *)c)->v + X, n * sizeof *x), fmi3OK;
}

fmi3Status fmi3GetContinuousStateDerivatives(fmi3Instance c, fmi3Float64 dx[], size_t n) {
    return memcpy(dx, current(c)->v + DX, n * sizeof *dx), fmi3OK;
}

fmi3Status fmi3GetEventIndicators(fmi3Instance c, fmi3Float64 z[], size_t n) {
    return memcpy(z, current(c)->z, n * sizeof *z), fmi3OK;
}

fmi3Status fmi3GetNominalsOfContinuousStates(fmi3Instance c, fmi3Float64 nominals[], size_t n) {
    while (n) nominals[--n] = 1;
    return fmi3OK;
}

fmi3Status fmi3CompletedIntegratorStep(fmi3Instance c, fmi3Boolean a, fmi3Boolean *event, fmi3Boolean *stop) {
    return *event = *stop = 0, fmi3OK;
}

fmi3Status fmi3UpdateDiscreteStates(fmi3Instance c, fmi3Boolean *again, fmi3Boolean *stop, fmi3Boolean *nominals,
                                    fmi3Boolean *states, fmi3Boolean *timed, fmi3Float64 *when) {
    *again = *stop = *nominals = *timed = 0;
    *states = 1;
    event(current(c)->v);
    return fmi3OK;
}

/* One explicit Euler step, as simple exporters take. */
fmi3Status fmi3DoStep(fmi3Instance c, fmi3Float64 time, fmi3Float64 step, fmi3Boolean a, fmi3Boolean *b, fmi3Boolean *d,
                      fmi3Boolean *e, fmi3Float64 *f) {
    double *v = current(c)->v;
    event(v);
    for (int k = 0; k < STATES; k++) v[X + k] += step * v[DX + k];
    v[0] = time + step;
    *b = *d = *e = 0;
    return fmi3OK;
}
