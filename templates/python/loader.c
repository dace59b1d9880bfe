/* Stands between a Linux importer and pythonfmu's library, which it loads from the FMU's resources.

   That library crashes on a resource location that is not a plain file:///path, frees its interpreter twice when a host
   without Python exits, and drops warnings and errors unless debug logging is on. This file cures all three. */
#define _POSIX_C_SOURCE 200809L

#include <ctype.h>
#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "fmi2Functions.h"

#define WRAPPER "/wrapper/pythonfmu.so"

/* These go on as they are: the name, the parameters after the instance, and the arguments. */
#define ACCESSORS(X, Type)                                                                        \
    X(fmi2Get##Type, (, const fmi2ValueReference vr[], size_t n, fmi2##Type v[]), (, vr, n, v)) \
    X(fmi2Set##Type, (, const fmi2ValueReference vr[], size_t n, const fmi2##Type v[]), (, vr, n, v))
#define FORWARDED(X)                                                                                                 \
    ACCESSORS(X, Real) ACCESSORS(X, Integer) ACCESSORS(X, Boolean) ACCESSORS(X, String)                              \
    X(fmi2SetupExperiment, (, fmi2Boolean a, fmi2Real b, fmi2Real d, fmi2Boolean e, fmi2Real f), (, a, b, d, e, f))  \
    X(fmi2EnterInitializationMode, (), ())                                                                           \
    X(fmi2ExitInitializationMode, (), ())                                                                            \
    X(fmi2Terminate, (), ())                                                                                         \
    X(fmi2Reset, (), ())                                                                                             \
    X(fmi2GetFMUstate, (, fmi2FMUstate *s), (, s))                                                                   \
    X(fmi2SetFMUstate, (, fmi2FMUstate s), (, s))                                                                    \
    X(fmi2FreeFMUstate, (, fmi2FMUstate *s), (, s))                                                                  \
    X(fmi2SerializedFMUstateSize, (, fmi2FMUstate s, size_t *n), (, s, n))                                           \
    X(fmi2SerializeFMUstate, (, fmi2FMUstate s, fmi2Byte b[], size_t n), (, s, b, n))                                \
    X(fmi2DeSerializeFMUstate, (, const fmi2Byte b[], size_t n, fmi2FMUstate *s), (, b, n, s))                       \
    X(fmi2GetDirectionalDerivative,                                                                                  \
      (, const fmi2ValueReference u[], size_t m, const fmi2ValueReference k[], size_t n, const fmi2Real s[], fmi2Real r[]), \
      (, u, m, k, n, s, r))                                                                                          \
    X(fmi2SetRealInputDerivatives, (, const fmi2ValueReference vr[], size_t n, const fmi2Integer o[], const fmi2Real v[]), \
      (, vr, n, o, v))                                                                                               \
    X(fmi2GetRealOutputDerivatives, (, const fmi2ValueReference vr[], size_t n, const fmi2Integer o[], fmi2Real v[]), \
      (, vr, n, o, v))                                                                                               \
    X(fmi2DoStep, (, fmi2Real t, fmi2Real h, fmi2Boolean b), (, t, h, b))                                            \
    X(fmi2CancelStep, (), ())                                                                                        \
    X(fmi2GetStatus, (, const fmi2StatusKind k, fmi2Status *v), (, k, v))                                            \
    X(fmi2GetRealStatus, (, const fmi2StatusKind k, fmi2Real *v), (, k, v))                                          \
    X(fmi2GetIntegerStatus, (, const fmi2StatusKind k, fmi2Integer *v), (, k, v))                                    \
    X(fmi2GetBooleanStatus, (, const fmi2StatusKind k, fmi2Boolean *v), (, k, v))                                    \
    X(fmi2GetStringStatus, (, const fmi2StatusKind k, fmi2String *v), (, k, v))

#define UNBRACKETED(...) __VA_ARGS__
#define POINTER(name, parameters, arguments) static name##TYPE *name##_inner;
#define FIND(name, parameters, arguments) name##_inner = (name##TYPE *)dlsym(library, #name);
#define DEFINE(name, parameters, arguments)                                       \
    fmi2Status name(fmi2Component c UNBRACKETED parameters) {                     \
        return c && name##_inner ? name##_inner(c UNBRACKETED arguments) : fmi2Error; \
    }

FORWARDED(POINTER)
POINTER(fmi2FreeInstance, (), ())
FORWARDED(DEFINE)

static int has_wrapper(const char *folder) {
    char path[4096];
    return snprintf(path, sizeof path, "%s" WRAPPER, folder) < (int)sizeof path && !access(path, R_OK);
}

/* From file:/path, file:///path or file://localhost/path. Some importers do not escape, so that is tried first. */
static int find_folder(const char *uri, char *folder, size_t size) {
    if (!strncmp(uri, "file:", 5)) uri += 5;
    if (!strncmp(uri, "//", 2) && strchr(uri + 2, '/')) uri = strchr(uri + 2, '/');
    if (snprintf(folder, size, "%s", uri) >= (int)size) return 0;
    if (has_wrapper(folder)) return 1;
    char *end = folder;
    for (; *uri; uri++) {
        const int is_escape = uri[0] == '%' && isxdigit((unsigned char)uri[1]) && isxdigit((unsigned char)uri[2]);
        *end++ = is_escape ? (char)strtol((char[]){uri[1], uri[2], 0}, NULL, 16) : *uri;
        uri += 2 * is_escape;
    }
    *end = 0;
    return has_wrapper(folder);
}

static fmi2Component refused(const fmi2CallbackFunctions *host, fmi2String name, const char *reason, const char *detail) {
    if (host->logger)
        host->logger(host->componentEnvironment, name, fmi2Error, "logStatusError",
                     "%s (%s). An FMU exported with --backend c needs no Python.", reason, detail);
    return NULL;
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *host, fmi2Boolean visible, fmi2Boolean logging) {
    static void *library;
    char folder[4000], path[4096];
    (void)logging;
    if (!host || !name) return NULL;
    if (!resources || !find_folder(resources, folder, sizeof folder))
        return refused(host, name, "The FMU's resources are not where the importer says", resources ? resources : "nowhere");
    if (strstr(folder, "%20")) return refused(host, name, "pythonfmu misreads the name of this folder", folder);
    snprintf(path, sizeof path, "%s" WRAPPER, folder);
    if (!library) {
        if (!(library = dlopen(path, RTLD_NOW | RTLD_LOCAL)))
            return refused(host, name, "This FMU needs Python's library in the importing process", dlerror());
        FORWARDED(FIND)
        FIND(fmi2FreeInstance, (), ())
        /* Registered after that library's own destructors, so it runs before them. */
        atexit((void (*)(void))dlsym(library, "finalizePythonInterpreter"));
    }
    return ((fmi2InstantiateTYPE *)dlsym(library, "fmi2Instantiate"))(name, type, guid, folder, host, visible, !!host->logger);
}

void fmi2FreeInstance(fmi2Component c) {
    if (c) fmi2FreeInstance_inner(c);
}

/* There are only warnings and errors, and those are always logged. */
fmi2Status fmi2SetDebugLogging(fmi2Component c, fmi2Boolean on, size_t count, const fmi2String categories[]) {
    (void)on, (void)count, (void)categories;
    return c ? fmi2OK : fmi2Error;
}

const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }

const char *fmi2GetVersion(void) { return fmi2Version; }
