/* A host for the C FMU with no Python in the process.
 *
 *   host LIBRARY GUID run INPUTS OUTPUTS       print the outputs and the mode along a fixed run with two events
 *   host LIBRARY GUID misuse INPUTS OUTPUTS    create and free 2,000 instances, then make every kind of wrong call
 *
 * Compile with -DFMI=2 or -DFMI=3.
 */
#include <limits.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#ifdef _WIN32
#include <windows.h>
#define OPEN(path) LoadLibraryA(path)
#define FIND(name) (void (*)(void)) GetProcAddress(library, name)
#else
#include <dlfcn.h>
#define OPEN(path) dlopen(path, RTLD_NOW)
#define FIND(name) dlsym(library, name)
#endif

static void *library;
static int messages, failures;

#define CALL(name) ((name##TYPE *)FIND(#name))

#if FMI == 2
#include "fmi2FunctionTypes.h"
static void logger(void *e, const char *n, fmi2Status s, const char *c, const char *m, ...) {
    (void)e, (void)n, (void)s, (void)c;
    messages += m[0] != 0;
}
static void *create(const char *guid, int exchange) {
    const fmi2CallbackFunctions callbacks = {logger, NULL, NULL, NULL, NULL}; /* gone once this returns */
    char name[] = "host";
    return CALL(fmi2Instantiate)(name, exchange ? fmi2ModelExchange : fmi2CoSimulation, guid, getenv("RESOURCES"), &callbacks, 0, 0);
}
#define BEGIN(c) CALL(fmi2EnterInitializationMode)(c)
#define BEGUN(c) CALL(fmi2ExitInitializationMode)(c)
#define STEP(c, t, h) CALL(fmi2DoStep)(c, t, h, 1)
#define SET_REAL(c, vr, v) CALL(fmi2SetReal)(c, vr, 1, v)
#define GET_REAL(c, vr, v) CALL(fmi2GetReal)(c, vr, 1, v)
#define SET_INTEGER(c, vr, v) CALL(fmi2SetInteger)(c, vr, 1, v)
#define GET_INTEGER(c, vr, v) CALL(fmi2GetInteger)(c, vr, 1, v)
#define COMMON(name) CALL(fmi2##name)
#define GET_STATE CALL(fmi2GetFMUstate)
#define SET_STATE CALL(fmi2SetFMUstate)
#define FREE_STATE CALL(fmi2FreeFMUstate)
#define STATE_SIZE CALL(fmi2SerializedFMUstateSize)
#define SERIALIZE CALL(fmi2SerializeFMUstate)
#define DESERIALIZE CALL(fmi2DeSerializeFMUstate)
#define GET_BOOLEAN(c, vr, v) CALL(fmi2GetBoolean)(c, vr, 1, v)
typedef fmi2Boolean Boolean;
typedef char Byte;
#else
#include "fmi3FunctionTypes.h"
static fmi3Boolean flag;
static double reached;
static void logger(void *e, fmi3Status s, const char *c, const char *m) {
    (void)e, (void)s, (void)c;
    messages += m[0] != 0;
}
static void *create(const char *guid, int exchange) {
    char name[] = "host";
    if (exchange) return CALL(fmi3InstantiateModelExchange)(name, guid, NULL, 0, 0, NULL, logger);
    return CALL(fmi3InstantiateCoSimulation)(name, guid, NULL, 0, 0, 0, 0, NULL, 0, NULL, logger, NULL);
}
#define BEGIN(c) CALL(fmi3EnterInitializationMode)(c, 0, 0, 0, 0, 0)
#define BEGUN(c) CALL(fmi3ExitInitializationMode)(c)
#define STEP(c, t, h) CALL(fmi3DoStep)(c, t, h, 1, &flag, &flag, &flag, &reached)
#define SET_REAL(c, vr, v) CALL(fmi3SetFloat64)(c, vr, 1, v, 1)
#define GET_REAL(c, vr, v) CALL(fmi3GetFloat64)(c, vr, 1, v, 1)
#define SET_INTEGER(c, vr, v) CALL(fmi3SetInt32)(c, vr, 1, v, 1)
#define GET_INTEGER(c, vr, v) CALL(fmi3GetInt32)(c, vr, 1, v, 1)
#define COMMON(name) CALL(fmi3##name)
#define GET_STATE CALL(fmi3GetFMUState)
#define SET_STATE CALL(fmi3SetFMUState)
#define FREE_STATE CALL(fmi3FreeFMUState)
#define STATE_SIZE CALL(fmi3SerializedFMUStateSize)
#define SERIALIZE CALL(fmi3SerializeFMUState)
#define DESERIALIZE CALL(fmi3DeserializeFMUState)
#define GET_BOOLEAN(c, vr, v) CALL(fmi3GetBoolean)(c, vr, 1, v, 1)
typedef fmi3Boolean Boolean;
typedef unsigned char Byte;
#endif

#define EXPECT(truth) ((truth) ? 0 : (failures++, printf("line %d: %s\n", __LINE__, #truth)))
#define OK(call) EXPECT((call) == 0)
#define REFUSED(call) (messages = 0, EXPECT((call) == 3 && messages == 1))

static unsigned input = 1, output, counter, mode;

/* A unit input; both counters rise at 0.5 s, and the first by two more at 1 s. */
static void run(const char *guid, int prints) {
    void *c = create(guid, 0);
    const unsigned second = counter + 1;
    double one = 1, y;
    int active;
    OK(BEGIN(c)), OK(SET_REAL(c, &input, &one)), OK(BEGUN(c));
    for (int k = 0; k < 6; k++) {
        const int first_count = k < 2 ? 0 : k < 4 ? 1 : 3, second_count = k >= 2;
        OK(SET_INTEGER(c, &counter, &first_count)), OK(SET_INTEGER(c, &second, &second_count));
        OK(STEP(c, 0.25 * k, 0.25)), OK(GET_REAL(c, &output, &y)), OK(GET_INTEGER(c, &mode, &active));
        if (prints) printf("%.17g %d\n", y, active);
    }
    OK(COMMON(Terminate)(c));
    COMMON(FreeInstance)(c);
}

static void misuse(const char *guid) {
    const unsigned beyond = UINT_MAX;
    const int huge = INT_MAX, lowest = INT_MIN, zero = 0;
    double one = 1, not_a_number = NAN, y, again;
    void *c = create(guid, 0), *exchange = create(guid, 1), *state = NULL, *copy = NULL;
    const unsigned parameter = mode + 2;
    Boolean is_on = 0;
    /* A model with its own events would have too many in so long a step. Only such a one has that parameter. */
    const double longest = GET_BOOLEAN(c, &parameter, &is_on) == 0 && is_on ? 100 : 1e300;
    size_t size;
    int number;

    messages = 0;
    EXPECT(!create("{wrong}", 0) && !create(NULL, 0) && messages == 2);
    EXPECT(STEP(NULL, 0, 1) == 3 && GET_REAL(NULL, &output, &y) == 3 && BEGUN(NULL) == 3 && COMMON(Reset)(NULL) == 3);
    COMMON(FreeInstance)(NULL);

    REFUSED(STEP(c, 0, 1)), REFUSED(BEGUN(c)), REFUSED(COMMON(Terminate)(c));
    OK(BEGIN(c)), REFUSED(BEGIN(c)), REFUSED(STEP(c, 0, 1)), OK(BEGUN(c));
    REFUSED(COMMON(EnterEventMode)(c)), REFUSED(COMMON(SetTime)(c, 1)), REFUSED(COMMON(GetContinuousStates)(c, &y, 1));
    OK(BEGIN(exchange)), OK(BEGUN(exchange)), REFUSED(STEP(exchange, 0, 1));
    REFUSED(COMMON(GetContinuousStates)(exchange, &y, 1)), REFUSED(COMMON(SetTime)(exchange, NAN));

    REFUSED(GET_REAL(c, &beyond, &y)), REFUSED(GET_REAL(c, &mode, &y)), REFUSED(SET_REAL(c, &output, &one));
    REFUSED(GET_INTEGER(c, &input, &number)), REFUSED(SET_INTEGER(c, &mode, &zero)), REFUSED(SET_INTEGER(c, &beyond, &zero));
    REFUSED(GET_REAL(c, NULL, &y)), REFUSED(SET_REAL(c, &input, NULL)), REFUSED(GET_INTEGER(c, &mode, NULL));
    REFUSED(SET_REAL(c, &input, &not_a_number));
    REFUSED(STEP(c, 0, -1)), REFUSED(STEP(c, 0, 0)), REFUSED(STEP(c, 0, NAN)), REFUSED(STEP(c, INFINITY, 1));

    OK(SET_INTEGER(c, &counter, &lowest)), OK(SET_REAL(c, &input, &one)), OK(STEP(c, 0, longest));
    OK(SET_INTEGER(c, &counter, &huge)), REFUSED(STEP(c, 0, 1)), OK(SET_INTEGER(c, &counter, &lowest));

    REFUSED(GET_STATE(c, NULL)), REFUSED(SET_STATE(c, NULL));
    OK(GET_STATE(c, &state)), OK(GET_STATE(c, &state)), OK(STATE_SIZE(c, state, &size));
    REFUSED(SET_STATE(exchange, state));
    Byte *bytes = malloc(size);
    REFUSED(SERIALIZE(c, state, bytes, size - 1)), OK(SERIALIZE(c, state, bytes, size));
    for (size_t at = 0; at < size; at++) {
        Byte *cut = malloc(at + 1);
        memcpy(cut, bytes, at);
        REFUSED(DESERIALIZE(c, cut, at, &copy));
        free(cut);
        bytes[at] ^= 1;
        REFUSED(DESERIALIZE(c, bytes, size, &copy));
        bytes[at] ^= 1;
    }
    OK(DESERIALIZE(c, bytes, size, &copy));
    OK(STEP(c, 0, 0.1)), OK(GET_REAL(c, &output, &y));
    OK(SET_STATE(c, copy)), OK(STEP(c, 0, 0.1)), OK(GET_REAL(c, &output, &again));
    EXPECT(y == again && isfinite(y));
    OK(FREE_STATE(c, &state)), OK(FREE_STATE(c, &copy)), OK(FREE_STATE(c, &copy));
    OK(COMMON(Terminate)(c)), REFUSED(STEP(c, 0, 1)), REFUSED(SET_REAL(c, &input, &one));
    free(bytes);
    COMMON(FreeInstance)(c), COMMON(FreeInstance)(exchange);
}

int main(int count, char **arguments) {
    if (count != 6 || !(library = OPEN(arguments[1]))) return 2;
    output = input + (unsigned)atoi(arguments[4]);
    counter = output + (unsigned)atoi(arguments[5]);
    mode = counter + 2;
    if (!strcmp(arguments[3], "run")) {
        run(arguments[2], 1);
    } else {
        for (int cycle = 0; cycle < 2000; cycle++) run(arguments[2], 0);
        misuse(arguments[2]);
    }
    return failures != 0;
}
