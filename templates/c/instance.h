/* An instance: its state, its memory, its phases and its messages. There is no global state. */
#ifndef INSTANCE_H
#define INSTANCE_H

#include <math.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#include "kernel.h"

/* The values of fmi2Status and fmi3Status. */
typedef enum { STATUS_OK = 0, STATUS_WARNING = 1, STATUS_ERROR = 3 } Status;

/* The phases of FMI's state machine, as bits, so that a function can name all that allow it. */
enum {
    INSTANTIATED = 1,
    INITIALIZING = 2,
    EVENT_MODE = 4,
    CONTINUOUS = 8,
    STEPPING = 16,
    TERMINATED = 32,
    RUNNING = EVENT_MODE | CONTINUOUS | STEPPING,
    ANY_PHASE = 63
};

typedef enum { MODEL_EXCHANGE, CO_SIMULATION, CO_SIMULATION_WITH_EVENTS } Kind;

enum {
    N_TRIGGERS = N_COUNTERS + N_SELECTS + N_SWITCHES,
    N_HELD = N_INPUTS + HAS_OFFSETS, /* the length of u: offsets are one more input, which stays at 1 */
    N_CONTINUOUS = IS_SAMPLED ? 0 : N_STATES,
    N_ANCHORS = 8,
    MESSAGE_BYTES = 1024,
    ROWS = PADDED(N_STATES),
    WIDTH = N_STATES + 2 * N_HELD /* of [x; u; u'] */
};

/* Everything that results depend on. It holds no pointers, so its bytes are its serialisation. */
typedef struct {
    double z[WIDTH]; /* [x; u; u'], with x as long as the active mode */
    double time;
    double start; /* of the run */
    double entered; /* the time of the last transition, or else the start */
    double resumed, resumed_sum; /* the time and the sum of x when Model Exchange last left Event Mode */
    double excuses[MOST_RULES]; /* how far past its threshold each guard fired. So far past, and going back, it is false */
    double anchors[N_ANCHORS]; /* recent step sizes */
    double lag;                /* time owed, within round-off */
    int32_t asked[N_TRIGGERS + 1];   /* the Integer and Boolean inputs as last set */
    int32_t applied[N_TRIGGERS + 1]; /* as last acted on */
    int32_t shown[N_TRIGGERS + 1];   /* as the outputs show them */
    int32_t mode, phase, kind, next_anchor;
    int32_t pending, previewing, ramping, has_moved, warned, has_started, is_past_horizon, has_left_range;
    int32_t crossed; /* a rule that is due and has not fired yet, or -1 */
    int32_t idle;    /* own transitions in a row between which nothing moved */
    int32_t guards_are_off, is_held, has_met_unknown;
    int32_t told_mode; /* as Event Mode left it */
#if HAS_OWN_STEPS
    double own_time, carry; /* in Co-Simulation, the sum of the steps and what its round-off has lost */
    double host_time;       /* where the host's clock is expected to be at the next step */
    double shifts[MOST_RULES];  /* of the active mode's event indicators; infinite while a timer runs */
    double due_inputs[N_INPUTS]; /* as they were when `crossed` came due */
    char involved[N_RULES + 1]; /* the rules to name if the switching does not end */
#endif
#if N_PARAMETERS
    double parameters[N_PARAMETERS]; /* as last set */
    int32_t is_fresh, was_clamped;   /* fresh ones have changed since the last step */
#endif
#if IS_SAMPLED
    double samples; /* taken so far */
    double held[N_OUTPUTS], sampled[N_STATES];
#endif
    char guid[sizeof MODEL_GUID];
} State;

/* The matrix that takes [x; u] or, if `ramps`, [x; u; u'] to x one `step` later.
   In a large model, the factors of E - step A. */
typedef struct {
    double step;
    int ramps;
    uint64_t last_used;
    double *matrix;
} Slot;

typedef struct {
    double *slope; /* inv(E) [A B], filled when the mode is first used */
    double rate;   /* the norm of the balanced inv(E) A */
    int is_filled;
    int *rows; /* in a large model, the pattern of the factors */
    double *ladder; /* for the search for crossings */
    int rungs;      /* filled so far */
    Slot slots[CACHE_SLOTS];
#if N_PARAMETERS /* the matrices at the values `blended_for`, with their entries in `values` */
    double blended_for[N_PARAMETERS], *values;
    ModeData data;
    Sparse dynamics, readout;
    Elimination elimination;
#endif
#if N_PARAMETERS && N_RULES /* the rows of the mode's guards at those values */
    int has_guards_filled, guard_starts[3], guard_columns[2 * (N_STATES + N_HELD)];
    double guard_values[MOST_RULES][2 * (N_STATES + N_HELD)];
    Sparse guards[MOST_RULES];
#endif
} Flow;

typedef struct Instance Instance;
typedef void Logger(const Instance *, Status, const char *category, const char *message);

struct Instance {
    State state;
    Flow flows[N_MODES];
    const Slot *steady; /* what the last step used, while it is still the right one */
    uint64_t clock;
    Product *product;
    double *work[2];    /* each of ROWS x WIDTH */
    double vectors[3][ROWS + 2 * N_HELD];
#if IS_LARGE
    double scratch[6][N_STATES];
    int marks[3][N_STATES];
#endif
#if N_RULES && !IS_SAMPLED
    double start[WIDTH]; /* of a step that may have to be taken back */
#endif
#if N_LEVELS
    double series[SERIES_TERMS][ROWS + 2 * N_HELD];
#endif
    int returns_early;
    void *memory;
    Logger *logger;
    void (*callback)(void); /* the importer's, cast back by `logger` */
    void *environment;
    char name[];
};

static inline Status worse(Status first, Status second) { return first > second ? first : second; }

/* Log a warning or an error and return its status. No message holds '%' or '#', which FMI 2 would expand. */
static Status report(const Instance *self, Status status, const char *format, ...) {
    char message[MESSAGE_BYTES];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(message, sizeof message, format, arguments);
    va_end(arguments);
    if (self->callback)
        self->logger(self, status, status == STATUS_ERROR ? "logStatusError" : "logStatusWarning", message);
    return status;
}

static Status wrong_phase(const Instance *self, const char *function) {
    static const char *const names[] = {"before initialization", "in Initialization Mode", "in Event Mode",
                                        "in Continuous-Time Mode", "in Step Mode", "after termination"};
    int phase = 0;
    if (!self) return STATUS_ERROR;
    while (phase < 5 && self->state.phase != 1 << phase) phase++;
    return report(self, STATUS_ERROR, "%s is not allowed %s of this %s instance.", function, names[phase],
                  self->state.kind == MODEL_EXCHANGE ? "Model Exchange" : "Co-Simulation");
}

static inline int allows(const Instance *self, int phases) { return self && (self->state.phase & phases); }

static inline int exchanges(const Instance *self, int phases) {
    return allows(self, phases) && self->state.kind == MODEL_EXCHANGE;
}

static Status null_argument(const Instance *self, const char *function) {
    return report(self, STATUS_ERROR, "%s was given a null pointer.", function);
}

static Status unsupported(const Instance *self, const char *function) {
    return self ? report(self, STATUS_ERROR, "%s is not supported by this FMU.", function) : STATUS_ERROR;
}

/* For the types of which this FMU has no variable. */
static Status no_variables(const Instance *self, const char *function, size_t count) {
    if (!self) return STATUS_ERROR;
    return count ? report(self, STATUS_ERROR, "%s: this FMU has no variable of that type.", function) : STATUS_OK;
}

/* Move from one of `phases` to `next`. */
static Status enter(Instance *self, const char *function, int phases, int next) {
    if (!allows(self, phases)) return wrong_phase(self, function);
    self->state.phase = next;
    return STATUS_OK;
}

static Status set_time(Instance *self, const char *function, double time) {
    if (!isfinite(time)) return report(self, STATUS_ERROR, "%s: the time must be finite.", function);
    self->state.time = time;
    return STATUS_OK;
}

static Status reset_instance(Instance *self) {
    if (!self) return STATUS_ERROR;
    State *state = &self->state;
    const int32_t kind = state->kind;
    memset(state, 0, sizeof *state);
    memcpy(state->guid, MODEL_GUID, sizeof state->guid);
    memcpy(state->z, INITIAL_STATE, N_STATES * sizeof(double));
    memcpy(state->z + MODES[INITIAL_MODE].size, INPUT_STARTS, N_INPUTS * sizeof(double));
    if (HAS_OFFSETS) state->z[MODES[INITIAL_MODE].size + N_HELD - 1] = 1;
    for (int k = 0; k < N_TRIGGERS; k++) state->asked[k] = state->applied[k] = state->shown[k] = TRIGGERS[k].start;
#if N_PARAMETERS
    memcpy(state->parameters, PARAMETER_STARTS, sizeof state->parameters);
#endif
    state->kind = kind;
    state->crossed = -1;
    state->mode = state->told_mode = INITIAL_MODE;
    state->phase = INSTANTIATED;
    self->steady = NULL;
    return STATUS_OK;
}

static void free_instance(Instance *self) {
    if (self) free(self->memory);
    free(self);
}

static inline size_t matrix_size(int mode) {
    return ((size_t)PADDED(MODES[mode].size) * (MODES[mode].size + 2 * N_HELD) + 7) / 8 * 8;
}

static inline size_t matrices_on_rung(int mode) { return (size_t)(1 + FIRST_RULES[mode + 1] - FIRST_RULES[mode]); }

/* Point every matrix into `memory`, on cache-line boundaries, and return the doubles that this takes. */
static size_t lay_out(Instance *self, double *memory) {
    size_t used = 0;
#if IS_LARGE
    for (int mode = 0; mode < N_MODES; mode++) {
        const size_t size = (size_t)MODES[mode].elimination->size, fill = (size_t)MODES[mode].elimination->factor_starts[size];
        for (int k = 0; k < CACHE_SLOTS; k++, used += size + 2 * fill)
            if (memory) self->flows[mode].slots[k].matrix = memory + used;
        if (memory) self->flows[mode].rows = (int *)(memory + used);
        used += fill * sizeof(int) / sizeof(double) + 1;
    }
#else
    for (int k = 0; k < 2; k++, used += ((size_t)ROWS * WIDTH + 7) / 8 * 8)
        if (memory) self->work[k] = memory + used;
    for (int mode = 0; mode < N_MODES; mode++) {
        const size_t each = matrix_size(mode);
        for (int k = 0; memory && k < CACHE_SLOTS; k++) self->flows[mode].slots[k].matrix = memory + used + k * each;
        if (memory) self->flows[mode].slope = memory + used + CACHE_SLOTS * each;
        used += (CACHE_SLOTS + 1) * each;
        if (memory) self->flows[mode].ladder = memory + used;
        used += N_LEVELS * matrices_on_rung(mode) * each;
    }
#endif
#if N_PARAMETERS
    for (int mode = 0; mode < N_MODES; used += BLENDS[mode++].count)
        if (memory) self->flows[mode].values = memory + used;
#endif
    return used;
}

/* All the memory that an instance needs to run is taken here. */
static Instance *create_instance(const char *name, const char *guid, Kind kind, Logger *logger,
                                 void (*callback)(void), void *environment) {
    const char *problem = NULL;
    Instance *self = calloc(1, sizeof *self + (name ? strlen(name) : 0) + 1);
    if (!self) return NULL;
    if (name) strcpy(self->name, name);
    self->logger = logger;
    self->callback = callback;
    self->environment = environment;
    if (!self->name[0])
        problem = "The instance needs a name.";
    else if (!guid || strcmp(guid, MODEL_GUID))
        problem = "The GUID is not that of this binary. The model description belongs to another FMU.";
    else if (IS_LARGE && kind == MODEL_EXCHANGE)
        problem = "The FMU of a large model has no Model Exchange. Use Co-Simulation.";
    else if (!(self->memory = calloc(lay_out(self, NULL) + 8, sizeof(double))))
        problem = "There is not enough memory for the model.";
    if (problem) {
        report(self, STATUS_ERROR, "%s", problem);
        free_instance(self);
        return NULL;
    }
    lay_out(self, (double *)self->memory + (64 - (uintptr_t)self->memory % 64) / sizeof(double));
    self->product = best_product();
    self->state.kind = (int32_t)kind;
    reset_instance(self);
    return self;
}

#endif
