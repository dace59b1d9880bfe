/* Saving, restoring and serialising the state. Serialised, it is its bytes and then their checksum. */
#ifndef SNAPSHOT_H
#define SNAPSHOT_H

#include "instance.h"

enum { SERIALIZED_SIZE = sizeof(State) + sizeof(uint64_t) };

/* FNV-1a. */
static uint64_t checksum(const unsigned char *bytes) {
    uint64_t sum = UINT64_C(14695981039346656037);
    for (size_t k = 0; k < sizeof(State); k++) sum = (sum ^ bytes[k]) * UINT64_C(1099511628211);
    return sum;
}

/* Whether `state` is of this FMU and this kind of instance, with every index in range. */
static int fits(const Instance *self, const State *state) {
    const int32_t selects[] = {N_SELECTS * state->asked[N_COUNTERS], N_SELECTS * state->shown[N_COUNTERS]};
    return !memcmp(state->guid, MODEL_GUID, sizeof state->guid) && state->kind == self->state.kind &&
           (uint32_t)state->mode < N_MODES && (uint32_t)state->next_anchor < N_ANCHORS && (uint32_t)state->ramping < 2 &&
           (uint32_t)selects[0] <= N_MODES && (uint32_t)selects[1] <= N_MODES &&
           (uint32_t)state->told_mode < N_MODES &&
           (state->crossed == -1 || (state->crossed >= FIRST_RULES[state->mode] && state->crossed < FIRST_RULES[state->mode + 1]));
}

static Status foreign_state(const Instance *self, const char *function) {
    return report(self, STATUS_ERROR, "%s: this state is cut, damaged, or from another FMU or kind of instance.", function);
}

static Status get_snapshot(Instance *self, const char *function, void **snapshot) {
    if (!self) return STATUS_ERROR;
    if (!snapshot) return null_argument(self, function);
    if (!*snapshot) *snapshot = malloc(sizeof(State));
    if (!*snapshot) return report(self, STATUS_ERROR, "%s: there is not enough memory.", function);
    memcpy(*snapshot, &self->state, sizeof(State));
    return STATUS_OK;
}

static Status set_snapshot(Instance *self, const char *function, const void *snapshot) {
    if (!self) return STATUS_ERROR;
    if (!snapshot) return null_argument(self, function);
    if (!fits(self, snapshot)) return foreign_state(self, function);
    memcpy(&self->state, snapshot, sizeof(State));
    self->steady = NULL;
    return STATUS_OK;
}

static Status free_snapshot(Instance *self, void **snapshot) {
    if (!self) return STATUS_ERROR;
    if (snapshot) free(*snapshot), *snapshot = NULL;
    return STATUS_OK;
}

static Status snapshot_size(Instance *self, const char *function, const void *snapshot, size_t *size) {
    if (!self) return STATUS_ERROR;
    if (!snapshot || !size) return null_argument(self, function);
    *size = SERIALIZED_SIZE;
    return STATUS_OK;
}

static Status serialize(Instance *self, const char *function, const void *snapshot, void *bytes, size_t size) {
    if (!self) return STATUS_ERROR;
    if (!snapshot || !bytes) return null_argument(self, function);
    if (size < SERIALIZED_SIZE) return report(self, STATUS_ERROR, "%s needs %d bytes.", function, SERIALIZED_SIZE);
    const uint64_t sum = checksum(snapshot);
    memcpy(bytes, snapshot, sizeof(State));
    memcpy((char *)bytes + sizeof(State), &sum, sizeof sum);
    return STATUS_OK;
}

/* Importers pass `snapshot` uninitialised here, so a new one is always made. */
static Status deserialize(Instance *self, const char *function, const void *bytes, size_t size, void **snapshot) {
    if (!self) return STATUS_ERROR;
    if (!snapshot || !bytes) return null_argument(self, function);
    if (size != SERIALIZED_SIZE) return foreign_state(self, function);
    const uint64_t sum = checksum(bytes);
    State *state = malloc(sizeof *state);
    if (!state) return report(self, STATUS_ERROR, "%s: there is not enough memory.", function);
    memcpy(state, bytes, sizeof *state);
    if (memcmp((const char *)bytes + sizeof *state, &sum, sizeof sum) || !fits(self, state)) {
        free(state);
        return foreign_state(self, function);
    }
    *snapshot = state;
    return STATUS_OK;
}

#endif
