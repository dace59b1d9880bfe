/* The FMI 2.0 interface to the core. This is the only file to compile. */
#include "model.h"

/* Linked statically, the functions carry the model's name. For a shared library, define DISABLE_PREFIX. */
#if !defined(FMI2_FUNCTION_PREFIX) && !defined(DISABLE_PREFIX)
#define FMI2_FUNCTION_PREFIX MODEL_PREFIX
#endif

#include "fmi2Functions.h"

#include "snapshot.h"
#include "variables.h"

#define RETURN(status) return (fmi2Status)(status)
#define UNUSED(name) (void)(name)

static void log_message(const Instance *self, Status status, const char *category, const char *message) {
    ((fmi2CallbackLogger)self->callback)(self->environment, self->name, (fmi2Status)status, category, message);
}

const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }

const char *fmi2GetVersion(void) { return fmi2Version; }

/* There are only warnings and errors, and those are always logged. */
fmi2Status fmi2SetDebugLogging(fmi2Component c, fmi2Boolean on, size_t count, const fmi2String categories[]) {
    UNUSED(on);
    RETURN(!c ? STATUS_ERROR : count && !categories ? null_argument(c, __func__) : STATUS_OK);
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *functions, fmi2Boolean visible, fmi2Boolean logging) {
    UNUSED(resources), UNUSED(visible), UNUSED(logging);
    if (!functions || (type != fmi2ModelExchange && type != fmi2CoSimulation)) return NULL;
    return create_instance(name, guid, type == fmi2ModelExchange ? MODEL_EXCHANGE : CO_SIMULATION, log_message,
                           (void (*)(void))functions->logger, functions->componentEnvironment);
}

void fmi2FreeInstance(fmi2Component c) { free_instance(c); }

fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean has_tolerance, fmi2Real tolerance, fmi2Real start,
                               fmi2Boolean has_stop, fmi2Real stop) {
    UNUSED(has_tolerance), UNUSED(tolerance), UNUSED(has_stop), UNUSED(stop);
    RETURN(allows(c, INSTANTIATED) ? set_time(c, __func__, start) : wrong_phase(c, __func__));
}

fmi2Status fmi2EnterInitializationMode(fmi2Component c) { RETURN(enter(c, __func__, INSTANTIATED, INITIALIZING)); }

fmi2Status fmi2ExitInitializationMode(fmi2Component c) { RETURN(leave_initialization(c, __func__)); }

fmi2Status fmi2Terminate(fmi2Component c) { RETURN(enter(c, __func__, RUNNING, TERMINATED)); }

fmi2Status fmi2Reset(fmi2Component c) { RETURN(reset_instance(c)); }

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference vr[], size_t count, fmi2Real values[]) {
    RETURN(get_reals(c, __func__, vr, count, values, 0));
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference vr[], size_t count, const fmi2Real values[]) {
    RETURN(set_reals(c, __func__, vr, count, values));
}

fmi2Status fmi2GetInteger(fmi2Component c, const fmi2ValueReference vr[], size_t count, fmi2Integer values[]) {
    RETURN(get_integers(c, __func__, vr, count, values));
}

fmi2Status fmi2SetInteger(fmi2Component c, const fmi2ValueReference vr[], size_t count, const fmi2Integer values[]) {
    RETURN(set_integers(c, __func__, vr, count, values));
}

fmi2Status fmi2GetBoolean(fmi2Component c, const fmi2ValueReference vr[], size_t count, fmi2Boolean values[]) {
    if (require_booleans(c, __func__, 0, vr, count, values)) return fmi2Error;
    for (size_t k = 0; k < count; k++) values[k] = get_boolean(c, vr[k]);
    return fmi2OK;
}

fmi2Status fmi2SetBoolean(fmi2Component c, const fmi2ValueReference vr[], size_t count, const fmi2Boolean values[]) {
    if (require_booleans(c, __func__, 1, vr, count, values)) return fmi2Error;
    for (size_t k = 0; k < count; k++)
        if (set_boolean(c, __func__, vr[k], values[k])) return fmi2Error;
    return fmi2OK;
}

#define NO_VARIABLES(function, Type)                                                           \
    fmi2Status function(fmi2Component c, const fmi2ValueReference vr[], size_t count, Type values[]) { \
        UNUSED(vr), UNUSED(values);                                                            \
        RETURN(no_variables(c, __func__, count));                                              \
    }

NO_VARIABLES(fmi2GetString, fmi2String)
NO_VARIABLES(fmi2SetString, const fmi2String)

fmi2Status fmi2GetFMUstate(fmi2Component c, fmi2FMUstate *state) { RETURN(get_snapshot(c, __func__, state)); }

fmi2Status fmi2SetFMUstate(fmi2Component c, fmi2FMUstate state) { RETURN(set_snapshot(c, __func__, state)); }

fmi2Status fmi2FreeFMUstate(fmi2Component c, fmi2FMUstate *state) { RETURN(free_snapshot(c, state)); }

fmi2Status fmi2SerializedFMUstateSize(fmi2Component c, fmi2FMUstate state, size_t *size) {
    RETURN(snapshot_size(c, __func__, state, size));
}

fmi2Status fmi2SerializeFMUstate(fmi2Component c, fmi2FMUstate state, fmi2Byte bytes[], size_t size) {
    RETURN(serialize(c, __func__, state, bytes, size));
}

fmi2Status fmi2DeSerializeFMUstate(fmi2Component c, const fmi2Byte bytes[], size_t size, fmi2FMUstate *state) {
    RETURN(deserialize(c, __func__, bytes, size, state));
}

fmi2Status fmi2GetDirectionalDerivative(fmi2Component c, const fmi2ValueReference unknowns[], size_t n_unknowns,
                                        const fmi2ValueReference knowns[], size_t n_knowns, const fmi2Real seed[],
                                        fmi2Real result[]) {
    RETURN(directional_derivative(c, __func__, unknowns, n_unknowns, knowns, n_knowns, seed, result, 0));
}

/* Model Exchange */

fmi2Status fmi2EnterEventMode(fmi2Component c) { RETURN(enter_event_mode(c, __func__)); }

fmi2Status fmi2NewDiscreteStates(fmi2Component c, fmi2EventInfo *info) {
    if (!allows(c, EVENT_MODE)) RETURN(wrong_phase(c, __func__));
    if (!info) RETURN(null_argument(c, __func__));
    memset(info, 0, sizeof *info);
    const Status status = update_discrete_states(c, &info->valuesOfContinuousStatesChanged, &info->nominalsOfContinuousStatesChanged);
    const double next = next_event_time(&((Instance *)c)->state);
    info->nextEventTimeDefined = next < INFINITY;
    info->nextEventTime = next < INFINITY ? next : 0;
    RETURN(status);
}

fmi2Status fmi2EnterContinuousTimeMode(fmi2Component c) { RETURN(enter_continuous_mode(c, __func__)); }

fmi2Status fmi2CompletedIntegratorStep(fmi2Component c, fmi2Boolean no_rollback, fmi2Boolean *has_event,
                                       fmi2Boolean *terminate) {
    UNUSED(no_rollback);
    if (!allows(c, CONTINUOUS)) RETURN(wrong_phase(c, __func__));
    if (!has_event || !terminate) RETURN(null_argument(c, __func__));
    *has_event = needs_event_mode(c);
    *terminate = fmi2False;
    RETURN(watch_conditions(c));
}

fmi2Status fmi2SetTime(fmi2Component c, fmi2Real time) {
    RETURN(exchanges(c, ANY_PHASE & ~TERMINATED) ? set_time(c, __func__, time) : wrong_phase(c, __func__));
}

fmi2Status fmi2SetContinuousStates(fmi2Component c, const fmi2Real x[], size_t count) {
    RETURN(set_states(c, __func__, x, count));
}

fmi2Status fmi2GetContinuousStates(fmi2Component c, fmi2Real x[], size_t count) {
    RETURN(get_states(c, __func__, x, count));
}

fmi2Status fmi2GetDerivatives(fmi2Component c, fmi2Real values[], size_t count) {
    RETURN(get_derivatives(c, __func__, values, count));
}

fmi2Status fmi2GetNominalsOfContinuousStates(fmi2Component c, fmi2Real values[], size_t count) {
    RETURN(get_nominals(c, __func__, values, count));
}

fmi2Status fmi2GetEventIndicators(fmi2Component c, fmi2Real values[], size_t count) {
    RETURN(get_indicators(c, __func__, values, count));
}

/* Co-Simulation */

/* The slopes hold until they are set again, and the inputs follow them exactly. */
fmi2Status fmi2SetRealInputDerivatives(fmi2Component c, const fmi2ValueReference vr[], size_t count,
                                       const fmi2Integer orders[], const fmi2Real values[]) {
    Instance *self = c;
    if (!allows(self, INSTANTIATED | INITIALIZING | STEPPING) || self->state.kind == MODEL_EXCHANGE)
        RETURN(wrong_phase(self, __func__));
    if (count && !(vr && orders && values)) RETURN(null_argument(self, __func__));
    State *state = &self->state;
    for (size_t k = 0; k < count; k++) {
        if (!within(vr[k], VR_INPUTS, VR_OUTPUTS)) RETURN(bad_reference(self, __func__, vr[k]));
        if (!isfinite(values[k])) RETURN(not_finite(self, __func__));
        if ((IS_LARGE || HAS_OWN_STEPS) && values[k] != 0)
            RETURN(report(self, STATUS_ERROR, "This FMU holds its inputs over a step. Set no input derivatives."));
        if (orders[k] < 1 || (orders[k] > 1 && values[k] != 0))
            RETURN(report(self, STATUS_ERROR, "%s takes first derivatives only.", __func__));
    }
    for (size_t k = 0; k < count; k++) {
        if (orders[k] == 1) state->z[position(state, vr[k]) + N_HELD] = values[k];
        if (values[k] != 0 && !state->ramping) state->ramping = 1, self->steady = NULL;
    }
    return fmi2OK;
}

fmi2Status fmi2GetRealOutputDerivatives(fmi2Component c, const fmi2ValueReference vr[], size_t count,
                                        const fmi2Integer orders[], fmi2Real values[]) {
    UNUSED(vr), UNUSED(count), UNUSED(orders), UNUSED(values);
    RETURN(unsupported(c, __func__));
}

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real time, fmi2Real step, fmi2Boolean no_rollback) {
    UNUSED(no_rollback);
    RETURN(do_step(c, __func__, time, step));
}

fmi2Status fmi2CancelStep(fmi2Component c) { RETURN(unsupported(c, __func__)); }

fmi2Status fmi2GetRealStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Real *value) {
    if (!c || !value) RETURN(c ? null_argument(c, __func__) : STATUS_ERROR);
    *value = ((Instance *)c)->state.time;
    return kind == fmi2LastSuccessfulTime ? fmi2OK : fmi2Discard;
}

fmi2Status fmi2GetBooleanStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Boolean *value) {
    if (!c || !value) RETURN(c ? null_argument(c, __func__) : STATUS_ERROR);
    *value = fmi2False;
    return kind == fmi2Terminated ? fmi2OK : fmi2Discard;
}

/* Steps are never asynchronous, so these have nothing to tell. */
#define NO_STATUS(function, Type)                                                  \
    fmi2Status function(fmi2Component c, const fmi2StatusKind kind, Type *value) { \
        UNUSED(kind), UNUSED(value);                                               \
        return c ? fmi2Discard : fmi2Error;                                        \
    }

NO_STATUS(fmi2GetStatus, fmi2Status)
NO_STATUS(fmi2GetIntegerStatus, fmi2Integer)
NO_STATUS(fmi2GetStringStatus, fmi2String)
