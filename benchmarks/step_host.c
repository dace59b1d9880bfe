/* Nanoseconds for a step of an FMI 2 FMU, or for a bare matrix-vector product of ORDER states and one input.
 *
 *   step_host LIBRARY GUID INPUT_REFERENCE STEPS
 *   step_host STEPS
 */
#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "fmi2FunctionTypes.h"

#define ORDER 80
#define FIND(name) ((name##TYPE *)dlsym(library, #name))

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return 1e9 * (double)time.tv_sec + (double)time.tv_nsec;
}

static void quiet(void *e, const char *n, fmi2Status s, const char *c, const char *m, ...) {}

/* By columns, aligned, with its sizes known to the compiler, which is told to use all that this processor has. */
static _Alignas(64) double matrix[ORDER + 1][ORDER], state[ORDER + 1];

static __attribute__((noinline)) fmi2Status bare(void *c, double time, double step, int flag) {
    _Alignas(64) double next[ORDER] = {0};
    for (int j = 0; j <= ORDER; j++)
#pragma GCC unroll 80
        for (int i = 0; i < ORDER; i++) next[i] += matrix[j][i] * state[j];
    memcpy(state, next, sizeof next);
    return fmi2OK;
}

int main(int count, char **arguments) {
    const long steps = atol(arguments[count - 1]);
    const fmi2CallbackFunctions callbacks = {quiet, calloc, free, NULL, NULL};
    fmi2DoStepTYPE *volatile step = bare;
    void *instance = NULL;
    double best = 1e300, time = 0, one = 1;
    for (int j = 0; j <= ORDER; j++)
        for (int i = 0; i < ORDER; i++) matrix[j][i] = 0.5 / ORDER, state[j] = 1;
    if (count == 5) {
        void *library = dlopen(arguments[1], RTLD_NOW);
        const unsigned input = (unsigned)atol(arguments[3]);
        instance = FIND(fmi2Instantiate)("bench", fmi2CoSimulation, arguments[2], "", &callbacks, 0, 0);
        FIND(fmi2SetupExperiment)(instance, 0, 0, 0, 0, 0);
        FIND(fmi2EnterInitializationMode)(instance);
        FIND(fmi2SetReal)(instance, &input, 1, &one);
        FIND(fmi2ExitInitializationMode)(instance);
        step = FIND(fmi2DoStep);
    }
    for (int round = 0; round < 7; round++) {
        const double start = now();
        for (long k = 0; k < steps; k++, time += 0.001)
            if (step(instance, time, 0.001, 1) != fmi2OK) return 1;
        if (now() - start < best) best = now() - start;
    }
    printf("%g\n", best / (double)steps);
    return 0;
}
