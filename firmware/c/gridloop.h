/* gridloop for a converter's firmware: C99 in float32, with no heap, system or library calls.
 *
 * It has two parts, and either works without the other:
 *   gl_converter  the local loop, its trips and watchdog, and the registers of `gridloop-sim`
 *   gl_node       the sharing law, and the messages that it exchanges with its neighbours
 *
 * Values are in SI units, and a current is positive out of the converter. No function may
 * interrupt another that works on the same object. None of this has run on a physical board.
 */
#ifndef GRIDLOOP_H
#define GRIDLOOP_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define GL_MAX_NEIGHBOURS 16
#define GL_MAX_MESSAGE (54 + 12 * GL_MAX_NEIGHBOURS) /* bytes that a node sends */

/* ---- One generator's constants, from `gridloop export` ---- */

/* Feedback that adds voltage_gain·(V − voltage) + current_gain·(I − current) to a command. */
typedef struct {
    float voltage_gain, current_gain, voltage, current;
} gl_loop;

typedef struct {
    const char *topic; /* subscribe to it, and pass its messages to gl_node_receive */
    float share_weight, consensus_weight;
    gl_loop feedback; /* from that neighbour's state; the gains are zero in most designs */
} gl_neighbour;

typedef struct {
    const char *name;
    const char *topic; /* on which this node publishes */
    uint8_t seal[8];
    float sample_period; /* between calls of gl_converter_step */
    float period;        /* between calls of gl_node_tick */
    uint32_t max_age_us;
    float rated_voltage, rated_current, resistance;
    bool can_sink, has_battery, loop_in_converter;

    float command_min, command_max, command_step; /* the last is per tick */
    float under_voltage, over_voltage, over_current;
    float trip_delay, overload_time, watchdog_time;
    float soft_start, dead_grid_ramp; /* seconds; volts per second */

    gl_loop loop; /* the local gain, and the equilibrium */
    float command;
    float voltage_gain, momentum, memory;
    float limit_reach, limit_gain, limit_bias_rate, limit_current; /* of the voltage limit */
    float generators;
    unsigned quorum; /* the fresh neighbours that it takes to restore the voltage */
    unsigned neighbour_count;
    const gl_neighbour *neighbours;
} gl_config;

/* Each constants_*.c defines it. Link the one of your generator. */
extern const gl_config gridloop_config;

/* ---- The converter ---- */

typedef struct {
    float voltage, current;
    bool enabled;
    bool limited; /* the local loop asks for more than command_max, or for less than 0 V */
} gl_reading;

typedef enum { GL_STOP, GL_START, GL_COMMAND } gl_action;

typedef struct {
    gl_action action; /* only GL_START switches on */
    float command;
    gl_loop loop;
} gl_write;

/* Why the converter switched itself off. All but the watchdog are latched until a stop. */
typedef enum { GL_NO_TRIP, GL_WATCHDOG, GL_SENSOR, GL_OVER_VOLTAGE, GL_OVER_CURRENT } gl_trip;

/* Modbus exception codes. */
typedef enum { GL_OK = 0, GL_BAD_ADDRESS = 2, GL_BAD_VALUE = 3, GL_TRIPPED = 4 } gl_result;

typedef struct {
    gl_reading reading; /* keep the power stage off unless reading.enabled */
    gl_trip trip;       /* it stays until the output is switched on again */
    /* The rest is private. */
    bool latched;
    const gl_config *config;
    gl_loop loop;
    float command, watchdog;
    uint32_t unfed, watchdog_samples;
    uint32_t high_voltage, high_voltage_limit, high_current, high_current_limit;
} gl_converter;

/* Starts with the output off. */
void gl_converter_init(gl_converter *converter, const gl_config *config);

/* Call every sample_period with the bus voltage and the filter's current. Returns the mean voltage
 * to put behind the filter, from 0 to command_max; 0 while the output is off. */
float gl_converter_step(gl_converter *converter, float voltage, float current);

/* Takes a node's write whole, or not at all. */
gl_result gl_converter_apply(gl_converter *converter, const gl_write *write);

/* For Modbus functions 4, 3, and 6 or 16. Addresses count from 0. A write must cover whole values,
 * and is taken whole or not at all. The gains must be the exported ones, or both zero. */
gl_result gl_read_input_registers(const gl_converter *converter, uint16_t address, uint16_t count,
                                  uint16_t *values);
gl_result gl_read_holding_registers(const gl_converter *converter, uint16_t address, uint16_t count,
                                    uint16_t *values);
gl_result gl_write_holding_registers(gl_converter *converter, uint16_t address, uint16_t count,
                                     const uint16_t *values);

/* ---- The sharing law. gl_node calls it; it is public for its test vectors ---- */

typedef struct {
    float voltage, current, share, consensus;
} gl_output;

/* The outputs that are fresh enough to use: outputs[k] counts if bit k of `mask` is set. */
typedef struct {
    uint32_t mask;
    gl_output outputs[GL_MAX_NEIGHBOURS];
} gl_fresh;

/* A sum that keeps what rounding takes from each small step. */
typedef struct {
    float value, lost;
} gl_sum;

typedef struct {
    const gl_config *config;
    gl_sum trim, consensus;
    float trim_step, trim_mean, consensus_mean, drift;
    float side, share_offset, bias; /* side is 1 or -1 while a voltage limit overrides sharing */
    bool idle;
} gl_law;

void gl_law_init(gl_law *law, const gl_config *config);
/* This tick's command. */
float gl_law_decide(gl_law *law, float voltage, float current, const gl_fresh *fresh);
/* Anti-windup: a limit moved that command by `volts`. */
void gl_law_clipped(gl_law *law, float volts);
/* Tracks the neighbours while the node is outside the consensus. */
void gl_law_follow(gl_law *law, float voltage, const gl_fresh *fresh);

/* ---- Messages and their age. gl_node calls these too ---- */

typedef enum { GL_ABSENT, GL_SHARING, GL_RELAY } gl_role;

/* Times are in 2^-24 s, since a float32 could not hold another node's clock. */
typedef struct {
    int64_t stamp, heard, lead, measured;
    gl_output output;
    uint32_t session;
    gl_role role;
    bool takes_part;
} gl_link;

typedef struct {
    const gl_config *config;
    int64_t microseconds;
    uint32_t session, last_now;
    gl_link to[GL_MAX_NEIGHBOURS];
} gl_links;

void gl_links_init(gl_links *links, const gl_config *config, uint32_t session, uint32_t now);
void gl_links_receive(gl_links *links, unsigned neighbour, const uint8_t *payload, size_t size,
                      uint32_t now);
void gl_links_fresh(gl_links *links, uint32_t now, gl_fresh *fresh);
size_t gl_links_encode(gl_links *links, uint32_t now, gl_role role, const gl_output *output,
                       uint8_t *payload);

/* ---- The node ---- */

typedef enum { GL_OFF, GL_ARMED, GL_STARTING, GL_RUNNING, GL_LIMITED } gl_state;

typedef struct {
    gl_state state;
    /* The rest is private. */
    gl_links links;
    gl_law law;
    float last, start_output, start_voltage, start_current, slow_step, step;
    gl_sum progress;
    unsigned ticks_clear, ticks_low;
    bool aligned;
} gl_node;

/* `now` is a count of microseconds that may wrap round. `session` must be a new random number at
 * every start. */
void gl_node_init(gl_node *node, const gl_config *config, uint32_t session, uint32_t now);

/* Starts from GL_OFF. False in another state, and for a generator with a battery, whose limits of
 * charge only a Python node keeps. */
bool gl_node_arm(gl_node *node);
void gl_node_stop(gl_node *node);

/* A message from the topic of config->neighbours[neighbour]. Pass on no retained message. */
void gl_node_receive(gl_node *node, unsigned neighbour, const uint8_t *payload, size_t size,
                     uint32_t now);

/* Call every period, with a reading that was taken no earlier than `now`. Fills in the write for
 * the converter, and a payload of at most GL_MAX_MESSAGE bytes to publish, whose size it returns.
 * If the converter goes off or its voltage stays too low, the node goes to GL_OFF. */
size_t gl_node_tick(gl_node *node, uint32_t now, const gl_reading *reading, gl_write *write,
                    uint8_t *payload);

#ifdef __cplusplus
}
#endif
#endif
