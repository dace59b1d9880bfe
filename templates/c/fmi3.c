/* The FMI 3.0 interface to the core. This is the only file to compile. */
#include "model.h"

/* Linked statically, the functions carry the model's name. For a shared library, define FMI3_OVERRIDE_FUNCTION_PREFIX. */
#if !defined(FMI3_FUNCTION_PREFIX) && !defined(DISABLE_PREFIX)
#define FMI3_FUNCTION_PREFIX MODEL_PREFIX
#endif

#include "fmi3Functions.h"

#include "snapshot.h"
#include "variables.h"

#define RETURN(status) return (fmi3Status)(status)
#define UNUSED(name) (void)(name)

static void log_message(const Instance *self, Status status, const char *category, const char *message) {
    ((fmi3LogMessageCallback)self->callback)(self->environment, (fmi3Status)status, category, message);
}

/* Every variable is a scalar. */
static Status wrong_count(const Instance *self, const char *function) {
    return self ? report(self, STATUS_ERROR, "%s needs one value for each value reference.", function) : STATUS_ERROR;
}

const char *fmi3GetVersion(void) { return fmi3Version; }

/* There are only warnings and errors, and those are always logged. */
fmi3Status fmi3SetDebugLogging(fmi3Instance c, fmi3Boolean on, size_t count, const fmi3String categories[]) {
    UNUSED(on);
    RETURN(!c ? STATUS_ERROR : count && !categories ? null_argument(c, __func__) : STATUS_OK);
}

fmi3Instance fmi3InstantiateModelExchange(fmi3String name, fmi3String token, fmi3String resources, fmi3Boolean visible,
                                          fmi3Boolean logging, fmi3InstanceEnvironment environment,
                                          fmi3LogMessageCallback logger) {
    UNUSED(resources), UNUSED(visible), UNUSED(logging);
    return create_instance(name, token, MODEL_EXCHANGE, log_message, (void (*)(void))logger, environment);
}

fmi3Instance fmi3InstantiateCoSimulation(fmi3String name, fmi3String token, fmi3String resources, fmi3Boolean visible,
                                         fmi3Boolean logging, fmi3Boolean event_mode_used, fmi3Boolean early_return,
                                         const fmi3ValueReference intermediates[], size_t n_intermediates,
                                         fmi3InstanceEnvironment environment, fmi3LogMessageCallback logger,
                                         fmi3IntermediateUpdateCallback update) {
    UNUSED(resources), UNUSED(visible), UNUSED(logging);
    UNUSED(intermediates), UNUSED(n_intermediates), UNUSED(update);
    Instance *self = create_instance(name, token, event_mode_used ? CO_SIMULATION_WITH_EVENTS : CO_SIMULATION,
                                     log_message, (void (*)(void))logger, environment);
    if (self) self->returns_early = early_return;
    return self;
}

fmi3Instance fmi3InstantiateScheduledExecution(fmi3String name, fmi3String token, fmi3String resources,
                                               fmi3Boolean visible, fmi3Boolean logging,
                                               fmi3InstanceEnvironment environment, fmi3LogMessageCallback logger,
                                               fmi3ClockUpdateCallback update, fmi3LockPreemptionCallback lock,
                                               fmi3UnlockPreemptionCallback unlock) {
    UNUSED(name), UNUSED(token), UNUSED(resources), UNUSED(visible), UNUSED(logging);
    UNUSED(update), UNUSED(lock), UNUSED(unlock);
    if (logger) logger(environment, fmi3Error, "logStatusError", "Scheduled Execution is not supported by this FMU.");
    return NULL;
}

void fmi3FreeInstance(fmi3Instance c) { free_instance(c); }

fmi3Status fmi3EnterInitializationMode(fmi3Instance c, fmi3Boolean has_tolerance, fmi3Float64 tolerance,
                                       fmi3Float64 start, fmi3Boolean has_stop, fmi3Float64 stop) {
    UNUSED(has_tolerance), UNUSED(tolerance), UNUSED(has_stop), UNUSED(stop);
    if (allows(c, INSTANTIATED) && set_time(c, __func__, start)) return fmi3Error;
    RETURN(enter(c, __func__, INSTANTIATED, INITIALIZING));
}

fmi3Status fmi3ExitInitializationMode(fmi3Instance c) { RETURN(leave_initialization(c, __func__)); }

fmi3Status fmi3EnterEventMode(fmi3Instance c) { RETURN(enter_event_mode(c, __func__)); }

/* There is no structural parameter to configure, but some importers always pass through this mode. */
fmi3Status fmi3EnterConfigurationMode(fmi3Instance c) {
    RETURN(allows(c, INSTANTIATED | EVENT_MODE | STEPPING) ? STATUS_OK : wrong_phase(c, __func__));
}

fmi3Status fmi3ExitConfigurationMode(fmi3Instance c) {
    RETURN(allows(c, INSTANTIATED | EVENT_MODE | STEPPING) ? STATUS_OK : wrong_phase(c, __func__));
}

fmi3Status fmi3Terminate(fmi3Instance c) { RETURN(enter(c, __func__, RUNNING, TERMINATED)); }

fmi3Status fmi3Reset(fmi3Instance c) { RETURN(reset_instance(c)); }

fmi3Status fmi3GetFloat64(fmi3Instance c, const fmi3ValueReference vr[], size_t count, fmi3Float64 values[], size_t n) {
    RETURN(n == count ? get_reals(c, __func__, vr, count, values, 1) : wrong_count(c, __func__));
}

fmi3Status fmi3SetFloat64(fmi3Instance c, const fmi3ValueReference vr[], size_t count, const fmi3Float64 values[], size_t n) {
    RETURN(n == count ? set_reals(c, __func__, vr, count, values) : wrong_count(c, __func__));
}

fmi3Status fmi3GetInt32(fmi3Instance c, const fmi3ValueReference vr[], size_t count, fmi3Int32 values[], size_t n) {
    RETURN(n == count ? get_integers(c, __func__, vr, count, values) : wrong_count(c, __func__));
}

fmi3Status fmi3SetInt32(fmi3Instance c, const fmi3ValueReference vr[], size_t count, const fmi3Int32 values[], size_t n) {
    RETURN(n == count ? set_integers(c, __func__, vr, count, values) : wrong_count(c, __func__));
}

fmi3Status fmi3GetBoolean(fmi3Instance c, const fmi3ValueReference vr[], size_t count, fmi3Boolean values[], size_t n) {
    if (n == count ? require_booleans(c, __func__, 0, vr, count, values) : wrong_count(c, __func__)) return fmi3Error;
    for (size_t k = 0; k < count; k++) values[k] = get_boolean(c, vr[k]);
    return fmi3OK;
}

fmi3Status fmi3SetBoolean(fmi3Instance c, const fmi3ValueReference vr[], size_t count, const fmi3Boolean values[], size_t n) {
    if (n == count ? require_booleans(c, __func__, 1, vr, count, values) : wrong_count(c, __func__))
        return fmi3Error;
    for (size_t k = 0; k < count; k++)
        if (set_boolean(c, __func__, vr[k], values[k])) return fmi3Error;
    return fmi3OK;
}

fmi3Status fmi3GetFMUState(fmi3Instance c, fmi3FMUState *state) { RETURN(get_snapshot(c, __func__, state)); }

fmi3Status fmi3SetFMUState(fmi3Instance c, fmi3FMUState state) { RETURN(set_snapshot(c, __func__, state)); }

fmi3Status fmi3FreeFMUState(fmi3Instance c, fmi3FMUState *state) { RETURN(free_snapshot(c, state)); }

fmi3Status fmi3SerializedFMUStateSize(fmi3Instance c, fmi3FMUState state, size_t *size) {
    RETURN(snapshot_size(c, __func__, state, size));
}

fmi3Status fmi3SerializeFMUState(fmi3Instance c, fmi3FMUState state, fmi3Byte bytes[], size_t size) {
    RETURN(serialize(c, __func__, state, bytes, size));
}

fmi3Status fmi3DeserializeFMUState(fmi3Instance c, const fmi3Byte bytes[], size_t size, fmi3FMUState *state) {
    RETURN(deserialize(c, __func__, bytes, size, state));
}

fmi3Status fmi3GetDirectionalDerivative(fmi3Instance c, const fmi3ValueReference unknowns[], size_t n_unknowns,
                                        const fmi3ValueReference knowns[], size_t n_knowns, const fmi3Float64 seed[],
                                        size_t n_seed, fmi3Float64 result[], size_t n_result) {
    if (n_seed != n_knowns || n_result != n_unknowns) RETURN(wrong_count(c, __func__));
    RETURN(directional_derivative(c, __func__, unknowns, n_unknowns, knowns, n_knowns, seed, result, 1));
}

fmi3Status fmi3UpdateDiscreteStates(fmi3Instance c, fmi3Boolean *again, fmi3Boolean *terminate,
                                    fmi3Boolean *nominals_changed, fmi3Boolean *states_changed,
                                    fmi3Boolean *has_next_time, fmi3Float64 *next_time) {
    int changed, restarts;
    if (!allows(c, EVENT_MODE)) RETURN(wrong_phase(c, __func__));
    if (!(again && terminate && nominals_changed && states_changed && has_next_time && next_time))
        RETURN(null_argument(c, __func__));
    const Status status = update_discrete_states(c, &changed, &restarts);
    const double next = next_event_time(&((Instance *)c)->state);
    *again = *terminate = fmi3False;
    *nominals_changed = restarts;
    *has_next_time = next < INFINITY;
    *states_changed = changed;
    *next_time = next < INFINITY ? next : 0;
    RETURN(status);
}

/* Model Exchange */

fmi3Status fmi3EnterContinuousTimeMode(fmi3Instance c) { RETURN(enter_continuous_mode(c, __func__)); }

fmi3Status fmi3CompletedIntegratorStep(fmi3Instance c, fmi3Boolean no_rollback, fmi3Boolean *has_event,
                                       fmi3Boolean *terminate) {
    UNUSED(no_rollback);
    if (!allows(c, CONTINUOUS)) RETURN(wrong_phase(c, __func__));
    if (!has_event || !terminate) RETURN(null_argument(c, __func__));
    *has_event = needs_event_mode(c);
    *terminate = fmi3False;
    RETURN(watch_conditions(c));
}

fmi3Status fmi3SetTime(fmi3Instance c, fmi3Float64 time) {
    RETURN(exchanges(c, ANY_PHASE & ~TERMINATED) ? set_time(c, __func__, time) : wrong_phase(c, __func__));
}

fmi3Status fmi3SetContinuousStates(fmi3Instance c, const fmi3Float64 x[], size_t count) {
    RETURN(set_states(c, __func__, x, count));
}

fmi3Status fmi3GetContinuousStates(fmi3Instance c, fmi3Float64 x[], size_t count) {
    RETURN(get_states(c, __func__, x, count));
}

fmi3Status fmi3GetContinuousStateDerivatives(fmi3Instance c, fmi3Float64 values[], size_t count) {
    RETURN(get_derivatives(c, __func__, values, count));
}

fmi3Status fmi3GetNominalsOfContinuousStates(fmi3Instance c, fmi3Float64 values[], size_t count) {
    RETURN(get_nominals(c, __func__, values, count));
}

fmi3Status fmi3GetEventIndicators(fmi3Instance c, fmi3Float64 values[], size_t count) {
    RETURN(get_indicators(c, __func__, values, count));
}

static Status tell_count(const Instance *self, const char *function, size_t *place, size_t count) {
    if (!self || !place) return self ? null_argument(self, function) : STATUS_ERROR;
    *place = count;
    return STATUS_OK;
}

fmi3Status fmi3GetNumberOfEventIndicators(fmi3Instance c, size_t *count) {
    RETURN(tell_count(c, __func__, count, N_INDICATORS));
}

fmi3Status fmi3GetNumberOfContinuousStates(fmi3Instance c, size_t *count) {
    RETURN(tell_count(c, __func__, count, N_CONTINUOUS));
}

/* Co-Simulation */

fmi3Status fmi3EnterStepMode(fmi3Instance c) {
    RETURN(exchanges(c, ANY_PHASE) ? wrong_phase(c, __func__) : enter(c, __func__, EVENT_MODE, STEPPING));
}

fmi3Status fmi3DoStep(fmi3Instance c, fmi3Float64 time, fmi3Float64 step, fmi3Boolean no_rollback,
                      fmi3Boolean *has_event, fmi3Boolean *terminate, fmi3Boolean *early_return,
                      fmi3Float64 *reached) {
    UNUSED(no_rollback);
    if (!c) return fmi3Error;
    if (!(has_event && terminate && early_return && reached)) RETURN(null_argument(c, __func__));
    const Status status = do_step(c, __func__, time, step);
    const State *state = &((Instance *)c)->state;
    *terminate = fmi3False;
    *has_event = (HAS_OWN_STEPS && state->crossed >= 0) || (state->kind == CO_SIMULATION_WITH_EVENTS && state->mode != state->told_mode);
    *early_return = HAS_OWN_STEPS && status != STATUS_ERROR && state->time < time + step;
    *reached = state->time;
    RETURN(status);
}

/* FMI 3 requires every function to be exported. Those below only refuse, so they use few of their arguments. */
#if defined(__GNUC__)
#pragma GCC diagnostic ignored "-Wunused-parameter"
#endif

#define NO_VARIABLES(function, ...)                                                                 \
    fmi3Status function(fmi3Instance c, const fmi3ValueReference vr[], size_t count, __VA_ARGS__) { \
        RETURN(no_variables(c, __func__, count));                                                   \
    }
#define NO_TYPE(Name)                                             \
    NO_VARIABLES(fmi3Get##Name, fmi3##Name values[], size_t n) \
    NO_VARIABLES(fmi3Set##Name, const fmi3##Name values[], size_t n)
#define UNSUPPORTED(function, ...) \
    fmi3Status function(__VA_ARGS__) { RETURN(unsupported(c, __func__)); }

NO_TYPE(Float32)
NO_TYPE(Int8)
NO_TYPE(UInt8)
NO_TYPE(Int16)
NO_TYPE(UInt16)
NO_TYPE(UInt32)
NO_TYPE(Int64)
NO_TYPE(UInt64)
NO_TYPE(String)
NO_VARIABLES(fmi3GetBinary, size_t sizes[], fmi3Binary values[], size_t n)
NO_VARIABLES(fmi3SetBinary, const size_t sizes[], const fmi3Binary values[], size_t n)
NO_VARIABLES(fmi3GetClock, fmi3Clock values[])
NO_VARIABLES(fmi3SetClock, const fmi3Clock values[])
NO_VARIABLES(fmi3GetIntervalDecimal, fmi3Float64 intervals[], fmi3IntervalQualifier qualifiers[])
NO_VARIABLES(fmi3GetIntervalFraction, fmi3UInt64 counters[], fmi3UInt64 resolutions[], fmi3IntervalQualifier qualifiers[])
NO_VARIABLES(fmi3GetShiftDecimal, fmi3Float64 shifts[])
NO_VARIABLES(fmi3GetShiftFraction, fmi3UInt64 counters[], fmi3UInt64 resolutions[])
NO_VARIABLES(fmi3SetIntervalDecimal, const fmi3Float64 intervals[])
NO_VARIABLES(fmi3SetIntervalFraction, const fmi3UInt64 counters[], const fmi3UInt64 resolutions[])
NO_VARIABLES(fmi3SetShiftDecimal, const fmi3Float64 shifts[])
NO_VARIABLES(fmi3SetShiftFraction, const fmi3UInt64 counters[], const fmi3UInt64 resolutions[])
UNSUPPORTED(fmi3EvaluateDiscreteStates, fmi3Instance c)
UNSUPPORTED(fmi3ActivateModelPartition, fmi3Instance c, fmi3ValueReference clock, fmi3Float64 time)
UNSUPPORTED(fmi3GetNumberOfVariableDependencies, fmi3Instance c, fmi3ValueReference vr, size_t *count)
UNSUPPORTED(fmi3GetVariableDependencies, fmi3Instance c, fmi3ValueReference dependent, size_t indices[],
            fmi3ValueReference independents[], size_t other_indices[], fmi3DependencyKind kinds[], size_t count)
UNSUPPORTED(fmi3GetAdjointDerivative, fmi3Instance c, const fmi3ValueReference unknowns[], size_t n_unknowns,
            const fmi3ValueReference knowns[], size_t n_knowns, const fmi3Float64 seed[], size_t n_seed,
            fmi3Float64 result[], size_t n_result)
UNSUPPORTED(fmi3GetOutputDerivatives, fmi3Instance c, const fmi3ValueReference vr[], size_t count,
            const fmi3Int32 orders[], fmi3Float64 values[], size_t n)
