/* What `make test` is built from: the layout of the vectors, and what a board must provide. */
#ifndef CHECK_H
#define CHECK_H

#include "gridloop.h"

/* A measurement, and the voltage that the local loop must answer it with. */
typedef struct {
    float command, voltage, current, drive;
} loop_vector;

/* One tick of the law. Its neighbours' outputs stand in `law_outputs`, tick after tick. */
typedef struct {
    bool follows; /* rather than decides */
    uint32_t mask;
    float voltage, current, clipped;
    float command, consensus, share_offset; /* as expected */
} law_vector;

/* A message that arrives from `neighbour`; or, where that is -1, the one that the node must send. */
typedef struct {
    uint32_t now;
    int neighbour;
    const char *payload;
    size_t size;
    uint32_t mask;    /* the neighbours that are fresh afterwards */
    gl_output output; /* what is sent; or that neighbour's output afterwards, if it is fresh */
} message_vector;

typedef enum { NO_ORDER, ORDER_ARM, ORDER_STOP } node_order;

/* Whole ticks of a node with the same inputs. Its neighbours' outputs stand in `node_outputs`. */
typedef struct {
    node_order order; /* given before the first */
    uint32_t repeats;
    gl_reading reading;
    uint32_t mask;
    /* What the last one must write, and tell the neighbours. */
    gl_action action;
    float command, feedback; /* the latter is the local loop's, at 0 V and 0 A */
    gl_role role;
    float share, consensus;
} node_vector;

extern const loop_vector loop_vectors[];
extern const law_vector law_vectors[];
extern const gl_output law_outputs[], node_outputs[];
extern const message_vector message_vectors[];
extern const node_vector node_vectors[];
extern const size_t loop_count, law_count, message_count, node_count;
extern const uint32_t first_session, first_now;

void board_print(const char *text);
/* The instructions since the last call; 0 where they can't be counted. */
uint32_t board_instructions(void);

#endif
