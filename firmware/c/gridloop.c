/* See gridloop.h. The law and the age rule follow gridloop's Python node, which makes the vectors.
 *
 * Structures are filled field by field, since a compiler may copy a whole one with memcpy.
 */
#include "gridloop.h"

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "Fast math drops the checks for NaN, and the small steps that gl_sum keeps. Turn it off."
#endif

typedef union {
    float number;
    uint32_t bits;
} float_bits;

static float magnitude(float x) { return x < 0 ? -x : x; }
static float lesser(float a, float b) { return a < b ? a : b; }
static float greater(float a, float b) { return a > b ? a : b; }
static float median(float a, float b, float c) { return greater(lesser(a, b), lesser(greater(a, b), c)); }

/* False for NaN. */
static bool within(float x, float low, float high) { return x >= low && x <= high; }

/* Compensated summation. */
static void add(gl_sum *sum, float step)
{
    float whole = step + sum->lost;
    float value = sum->value + whole;
    sum->lost = whole - (value - sum->value);
    sum->value = value;
}

static void set_sum(gl_sum *sum, float value)
{
    sum->value = value;
    sum->lost = 0;
}

static float feedback(const gl_loop *loop, float voltage, float current)
{
    return loop->voltage_gain * (voltage - loop->voltage) +
           loop->current_gain * (current - loop->current);
}

static void set_loop(gl_loop *loop, float voltage_gain, float current_gain, float voltage,
                     float current)
{
    loop->voltage_gain = voltage_gain;
    loop->current_gain = current_gain;
    loop->voltage = voltage;
    loop->current = current;
}

static void set_output(gl_output *output, float voltage, float current, float share, float consensus)
{
    output->voltage = voltage;
    output->current = current;
    output->share = share;
    output->consensus = consensus;
}

/* False for what no working sensor gives. */
static bool plausible(const gl_config *config, float voltage, float current)
{
    return within(voltage, -0.1f * config->over_voltage, 2 * config->over_voltage) &&
           within(current, -10 * config->over_current, 10 * config->over_current);
}

/* ---- The converter ---- */

#define FAULT_WEIGHT 10u /* a good sample takes back a tenth of a bad one, so a swing trips too */
#define MAX_SAMPLES 4e8f /* times FAULT_WEIGHT it still fits 32 bits */

enum { COMMAND = 0, LOOP = 2, WATCHDOG = 10, OUTPUT = 12, HOLDING_COUNT = 13, INPUT_COUNT = 5 };

static uint32_t samples(const gl_config *config, float seconds)
{
    return (uint32_t)lesser(seconds / config->sample_period + 0.5f, MAX_SAMPLES);
}

static void set_watchdog(gl_converter *converter, float seconds)
{
    converter->watchdog = seconds;
    converter->watchdog_samples = samples(converter->config, seconds);
}

void gl_converter_init(gl_converter *converter, const gl_config *config)
{
    converter->config = config;
    converter->reading.voltage = converter->reading.current = converter->command = 0;
    converter->reading.enabled = converter->reading.limited = converter->latched = false;
    converter->trip = GL_NO_TRIP;
    converter->unfed = converter->high_voltage = converter->high_current = 0;
    converter->high_voltage_limit = FAULT_WEIGHT * samples(config, config->trip_delay);
    converter->high_current_limit = FAULT_WEIGHT * samples(config, config->overload_time);
    set_loop(&converter->loop, 0, 0, 0, 0);
    set_watchdog(converter, config->watchdog_time);
}

static bool has_lasted(bool fault, uint32_t *count, uint32_t limit)
{
    if (fault) *count += FAULT_WEIGHT;
    else if (*count) --*count;
    return *count > limit;
}

static gl_trip find_trip(gl_converter *converter, float voltage, float current)
{
    const gl_config *config = converter->config;
    if (!plausible(config, voltage, current)) return GL_SENSOR;
    if (magnitude(current) > 2 * config->over_current ||
        has_lasted(magnitude(current) > config->over_current, &converter->high_current,
                   converter->high_current_limit))
        return GL_OVER_CURRENT;
    if (has_lasted(voltage > config->over_voltage, &converter->high_voltage,
                   converter->high_voltage_limit))
        return GL_OVER_VOLTAGE;
    if (converter->watchdog > 0 && ++converter->unfed > converter->watchdog_samples)
        return GL_WATCHDOG;
    return GL_NO_TRIP;
}

float gl_converter_step(gl_converter *converter, float voltage, float current)
{
    gl_reading *reading = &converter->reading;
    float wanted, drive;
    reading->voltage = voltage;
    reading->current = current;
    reading->limited = false;
    if (!reading->enabled) return 0;
    converter->trip = find_trip(converter, voltage, current);
    if (converter->trip != GL_NO_TRIP) {
        reading->enabled = false;
        converter->latched = converter->trip != GL_WATCHDOG;
        return 0;
    }
    wanted = converter->command + feedback(&converter->loop, voltage, current);
    drive = greater(lesser(wanted, converter->config->command_max), 0);
    reading->limited = drive != wanted;
    return drive;
}

static bool is_near(float value, float wanted)
{
    return magnitude(value - wanted) <= 1e-6f * magnitude(wanted);
}

/* Other gains were not verified at this sample period. */
static bool is_allowed(const gl_config *config, const gl_write *write)
{
    const gl_loop *loop = &write->loop;
    bool none = loop->voltage_gain == 0 && loop->current_gain == 0;
    bool exported = is_near(loop->voltage_gain, config->loop.voltage_gain) &&
                    is_near(loop->current_gain, config->loop.current_gain);
    return (none || (exported && config->loop_in_converter)) &&
           within(write->command, 0, config->command_max) &&
           plausible(config, loop->voltage, loop->current);
}

static void switch_off(gl_converter *converter)
{
    converter->reading.enabled = converter->reading.limited = converter->latched = false;
}

static gl_result take(gl_converter *converter, const gl_write *write)
{
    const gl_loop *loop = &write->loop;
    if (!is_allowed(converter->config, write)) return GL_BAD_VALUE;
    if (write->action == GL_START && !converter->reading.enabled) {
        if (converter->latched) return GL_TRIPPED;
        converter->trip = GL_NO_TRIP;
        converter->high_voltage = converter->high_current = 0;
        converter->reading.enabled = true;
    }
    converter->command = write->command;
    set_loop(&converter->loop, loop->voltage_gain, loop->current_gain, loop->voltage, loop->current);
    return GL_OK;
}

gl_result gl_converter_apply(gl_converter *converter, const gl_write *write)
{
    gl_result result = GL_OK;
    if (write->action == GL_STOP) switch_off(converter);
    else if ((result = take(converter, write)) == GL_OK) converter->unfed = 0;
    return result;
}

static void put_float(uint16_t *words, float value)
{
    float_bits both;
    both.number = value;
    words[0] = (uint16_t)(both.bits >> 16);
    words[1] = (uint16_t)(both.bits & 0xFFFFu);
}

static float get_float(const uint16_t *words)
{
    float_bits both;
    both.bits = (uint32_t)words[0] << 16 | words[1];
    return both.number;
}

static bool fits(uint16_t address, uint16_t count, uint16_t size)
{
    return count > 0 && address < size && count <= size - address;
}

/* Volatile keeps the loop from becoming a call of memcpy. */
static void copy_words(volatile uint16_t *to, const uint16_t *from, uint16_t count)
{
    while (count--) *to++ = *from++;
}

static void fill_holding(const gl_converter *converter, uint16_t *words)
{
    put_float(words + COMMAND, converter->command);
    put_float(words + LOOP, converter->loop.voltage_gain);
    put_float(words + LOOP + 2, converter->loop.current_gain);
    put_float(words + LOOP + 4, converter->loop.voltage);
    put_float(words + LOOP + 6, converter->loop.current);
    put_float(words + WATCHDOG, converter->watchdog);
    words[OUTPUT] = converter->reading.enabled;
}

gl_result gl_read_input_registers(const gl_converter *converter, uint16_t address, uint16_t count,
                                  uint16_t *values)
{
    uint16_t words[INPUT_COUNT];
    if (!fits(address, count, INPUT_COUNT)) return GL_BAD_ADDRESS;
    put_float(words, converter->reading.voltage);
    put_float(words + 2, converter->reading.current);
    words[4] = (uint16_t)(converter->reading.enabled + 2 * converter->reading.limited);
    copy_words(values, words + address, count);
    return GL_OK;
}

gl_result gl_read_holding_registers(const gl_converter *converter, uint16_t address, uint16_t count,
                                    uint16_t *values)
{
    uint16_t words[HOLDING_COUNT];
    if (!fits(address, count, HOLDING_COUNT)) return GL_BAD_ADDRESS;
    fill_holding(converter, words);
    copy_words(values, words + address, count);
    return GL_OK;
}

gl_result gl_write_holding_registers(gl_converter *converter, uint16_t address, uint16_t count,
                                     const uint16_t *values)
{
    uint16_t words[HOLDING_COUNT];
    bool switches;
    float watchdog;
    gl_write write;
    gl_result result;
    if (!fits(address, count, HOLDING_COUNT)) return GL_BAD_ADDRESS;
    switches = address + count == HOLDING_COUNT;
    if (address % 2 || (count % 2 && !switches)) return GL_BAD_ADDRESS;
    fill_holding(converter, words);
    copy_words(words + address, values, count);
    /* A stop acts even if the rest of its request is refused. */
    if (switches && !words[OUTPUT]) switch_off(converter);
    watchdog = get_float(words + WATCHDOG);
    if (!within(watchdog, 0, MAX_SAMPLES * converter->config->sample_period)) return GL_BAD_VALUE;
    write.action = switches && words[OUTPUT] ? GL_START : GL_COMMAND;
    write.command = get_float(words + COMMAND);
    set_loop(&write.loop, get_float(words + LOOP), get_float(words + LOOP + 2),
             get_float(words + LOOP + 4), get_float(words + LOOP + 6));
    if ((result = take(converter, &write)) != GL_OK) return result;
    set_watchdog(converter, watchdog);
    if (address == COMMAND || address + count > WATCHDOG) converter->unfed = 0;
    return GL_OK;
}

/* ---- The sharing law ---- */

#define NO_CURRENT 0.01f  /* of the rated current */
#define AT_BOUND 0.02f    /* likewise */
#define IDLE_MARGIN 0.01f /* of the rated voltage */
#define OFFSET_RATE 0.3f  /* per tick */

static bool is_fresh(const gl_fresh *fresh, unsigned k) { return fresh->mask >> k & 1u; }

/* Exactly zero once a decay is over, so that the law is the linear one again. */
static float faded(float x) { return magnitude(x) > 1e-6f ? x : 0; }

static void rest(gl_law *law)
{
    law->trim_step = law->trim_mean = law->consensus_mean = law->side = law->share_offset = 0;
    law->idle = false;
}

void gl_law_init(gl_law *law, const gl_config *config)
{
    law->config = config;
    set_sum(&law->trim, 0);
    set_sum(&law->consensus, 0);
    law->drift = law->bias = 0;
    rest(law);
}

static float trimmed(const gl_law *law)
{
    return law->config->command + (1 - law->config->loop.voltage_gain) * law->trim.value;
}

/* The share that the node may go to in order to hold the limit on this side. */
static float bound(const gl_config *config, float side)
{
    if (side < 0) return config->limit_current;
    return config->can_sink ? -config->limit_current : 0;
}

/* Where its own current can't hold the limit, the node moves the whole grid's voltage. */
static void move_bias(gl_law *law, float outside, float share)
{
    const gl_config *config = law->config;
    float side = (law->bias != 0 ? law->bias : outside) < 0 ? -1.0f : 1.0f;
    float change = config->generators * (side * outside - config->limit_reach), size;
    if (side * (share - bound(config, side)) >= AT_BOUND)
        change = lesser(change, 0) - magnitude(law->bias);
    size = lesser(magnitude(law->bias) + config->limit_bias_rate * change,
                  2 * config->generators * config->limit_reach);
    law->bias = side * outside > config->limit_reach / 2 ? side * faded(greater(size, 0)) : 0;
}

/* Voltage before sharing: the trim's step in place of `wanted`, of which `pull` is for sharing. */
static float limited_step(gl_law *law, float wanted, float pull, float voltage, float current)
{
    const gl_config *config = law->config;
    float outside = voltage - config->rated_voltage, share = current / config->rated_current;
    float step = wanted, share_gain = 0, drive;
    bool no_current = !config->can_sink && magnitude(share) <= NO_CURRENT;
    unsigned k;
    if (magnitude(outside) > config->limit_reach) law->side = outside > 0 ? 1.0f : -1.0f;
    else if (config->can_sink && law->side == 0 && law->share_offset == 0 && law->bias == 0)
        return wanted;
    for (k = 0; k < config->neighbour_count; k++) share_gain += config->neighbours[k].share_weight;
    if (share_gain == 0) return wanted;
    if (law->side != 0) {
        float side = law->side;
        float to_limit = config->limit_gain * (config->limit_reach - side * outside);
        float to_bound = side * share_gain * (bound(config, side) - (no_current ? 0 : share));
        if (side * wanted <= to_limit) law->side = 0;
        step = side * lesser(side * wanted, greater(to_limit, to_bound));
    }
    drive = trimmed(law) + feedback(&config->loop, voltage, current);
    law->idle = no_current && step <= 0 && drive < voltage - IDLE_MARGIN * config->rated_voltage;
    if (law->idle) step = 0;
    law->share_offset = faded(law->share_offset + OFFSET_RATE *
        (median(0, wanted - step, pull) / share_gain - law->share_offset));
    move_bias(law, outside, share);
    return step;
}

static void share_current(gl_law *law, float voltage, float current, const gl_fresh *fresh)
{
    const gl_config *config = law->config;
    float share = current / config->rated_current, error = voltage - config->loop.voltage + law->bias;
    float share_step = 0, consensus_step = 0, trim_step;
    bool all_idle = law->idle;
    unsigned k, heard = 0;
    for (k = 0; k < config->neighbour_count; k++) {
        const gl_neighbour *link = &config->neighbours[k];
        const gl_output *other = &fresh->outputs[k];
        if (!is_fresh(fresh, k)) continue;
        heard++;
        all_idle = all_idle && magnitude(other->share) < NO_CURRENT;
        share_step -= link->share_weight * (share - other->share);
        consensus_step -= link->consensus_weight * (law->consensus.value - other->consensus);
    }
    /* Anti-windup for θ, where no generator can act on the voltage error. */
    if (all_idle ? error > 0
                 : (law->side != 0 || law->idle) && error * law->drift > 0 &&
                       magnitude(law->drift) > config->rated_voltage)
        error = law->bias = 0;
    consensus_step += config->voltage_gain * error;
    /* Parts of a split grid must not restore the voltage against each other. */
    if (heard < config->quorum) consensus_step = law->consensus_mean = 0;
    trim_step = limited_step(law, share_step - consensus_step, share_step, voltage, current);
    if (law->side * law->trim_mean > 0) law->trim_mean = 0;
    law->drift = law->side != 0 || law->idle ? law->drift + consensus_step : 0;
    law->trim_mean = trim_step + config->memory * (law->trim_mean - trim_step);
    law->consensus_mean = consensus_step + config->memory * (law->consensus_mean - consensus_step);
    law->trim_step = trim_step + config->momentum * law->trim_mean;
    add(&law->trim, law->trim_step);
    add(&law->consensus, consensus_step + config->momentum * law->consensus_mean);
}

/* The command without feedback from other generators. */
static float own_command(const gl_law *law, float voltage, float current)
{
    const gl_config *config = law->config;
    return trimmed(law) + (config->loop_in_converter ? 0 : feedback(&config->loop, voltage, current));
}

float gl_law_decide(gl_law *law, float voltage, float current, const gl_fresh *fresh)
{
    const gl_config *config = law->config;
    float command;
    unsigned k;
    if (fresh->mask) share_current(law, voltage, current, fresh);
    else rest(law);
    command = own_command(law, voltage, current);
    for (k = 0; k < config->neighbour_count; k++)
        if (is_fresh(fresh, k))
            command += feedback(&config->neighbours[k].feedback, fresh->outputs[k].voltage,
                                fresh->outputs[k].current);
    return command;
}

void gl_law_clipped(gl_law *law, float volts)
{
    /* Only this tick's step is taken back: clipped feedback doesn't belong in the trim. */
    float back = volts / (1 - law->config->loop.voltage_gain);
    if (back * law->trim_step >= 0) return;
    add(&law->trim, magnitude(back) < magnitude(law->trim_step) ? back : -law->trim_step);
    law->trim_step = law->trim_mean = 0;
}

void gl_law_follow(gl_law *law, float voltage, const gl_fresh *fresh)
{
    const gl_config *config = law->config;
    float total = 0, pull = config->voltage_gain * (voltage - config->loop.voltage);
    unsigned k;
    rest(law);
    for (k = 0; k < config->neighbour_count; k++) {
        if (!is_fresh(fresh, k)) continue;
        total += config->neighbours[k].consensus_weight;
        pull += config->neighbours[k].consensus_weight * fresh->outputs[k].consensus;
    }
    if (total > 0) set_sum(&law->consensus, pull / total);
}

/* ---- Messages and their age ---- */

enum { VERSION = 1, SEAL = 2, SESSION = 10, STAMP = 14, VALUES = 22, HEAD = 54, ECHO = 12 };
enum { FIRST_SESSION = 16, MAX_ECHOES = 246, TIME_BITS = 24 };

#define NEVER (-((int64_t)1 << 62))
#define MAX_PER_UNIT 100.0f
#define IMPLIED_ONE ((uint64_t)1 << 52)

static uint32_t get_u32(const uint8_t *at)
{
    return (uint32_t)at[0] | (uint32_t)at[1] << 8 | (uint32_t)at[2] << 16 | (uint32_t)at[3] << 24;
}

static void put_u32(uint8_t *at, uint32_t value)
{
    unsigned k;
    for (k = 0; k < 4; k++) at[k] = (uint8_t)(value >> 8 * k & 0xFFu);
}

/* Messages hold float64, which is converted by its bits so that no library is needed. */
typedef struct {
    bool negative;
    int exponent;      /* the number is mantissa·2^(exponent − 52) */
    uint64_t mantissa; /* with its leading one */
} wide_number;

static void get_wide(const uint8_t *at, wide_number *number)
{
    uint32_t high = get_u32(at + 4);
    number->negative = high >> 31;
    number->exponent = (int)(high >> 20 & 0x7FFu) - 1023;
    number->mantissa = IMPLIED_ONE | (uint64_t)(high & 0xFFFFFu) << 32 | get_u32(at);
}

/* Writes size·2^exponent, cut to 53 bits. */
static void put_wide(uint8_t *at, bool negative, uint64_t size, int exponent)
{
    uint32_t high = 0;
    if (size) {
        for (; size < IMPLIED_ONE >> 8; size <<= 8) exponent -= 8;
        for (; size < IMPLIED_ONE; size <<= 1) exponent--;
        for (; size >= 2 * IMPLIED_ONE; size >>= 1) exponent++;
        high = (uint32_t)negative << 31 | (uint32_t)(exponent + 52 + 1023) << 20 |
               (uint32_t)(size >> 32 & 0xFFFFFu);
    }
    put_u32(at, (uint32_t)(size & 0xFFFFFFFFu));
    put_u32(at + 4, high);
}

/* False for a number that is not finite as a float32. */
static bool get_value(const uint8_t *at, float *value)
{
    wide_number wide;
    float_bits both;
    get_wide(at, &wide);
    if (wide.exponent > 126) return false;
    both.bits = 0;
    if (wide.exponent >= -126) /* the leading one, and any carry, add to the exponent */
        both.bits = ((uint32_t)(wide.exponent + 126) << 23) + (uint32_t)(((wide.mantissa >> 28) + 1) >> 1);
    *value = wide.negative ? -both.number : both.number;
    return true;
}

/* What is not finite stays so, and the neighbours drop the message. */
static void put_value(uint8_t *at, float value)
{
    float_bits both;
    int exponent;
    both.number = value;
    exponent = (int)(both.bits >> 23 & 0xFFu);
    put_wide(at, both.bits >> 31, exponent ? 0x800000u | (both.bits & 0x7FFFFFu) : 0,
             exponent == 0xFF ? 1024 - 23 : exponent - 127 - 23);
}

/* False beyond 2^36 s, which is over two thousand years. */
static bool get_time(const uint8_t *at, int64_t *time)
{
    wide_number wide;
    int shift;
    get_wide(at, &wide);
    if (wide.exponent > 35) return false;
    shift = 52 - TIME_BITS - wide.exponent;
    *time = shift > 53 ? 0 : (int64_t)(shift < 0 ? wide.mantissa << -shift : wide.mantissa >> shift);
    if (wide.negative) *time = -*time;
    return true;
}

static void put_time(uint8_t *at, int64_t time)
{
    put_wide(at, time < 0, (uint64_t)(time < 0 ? -time : time), -TIME_BITS);
}

/* 8 ppm fast, which the allowance for drift covers. */
static int64_t from_microseconds(int64_t microseconds) { return microseconds * 4295 / 256; }

/* Clocks may differ in rate by a thousandth. */
static int64_t drift(int64_t time) { return (time < 0 ? -time : time) / 1024 * 1049 / 1024; }

/* `now` may be a little before the last one, or up to 35 minutes after it. */
static int64_t read_clock(gl_links *links, uint32_t now)
{
    uint32_t ahead = now - links->last_now;
    links->microseconds += ahead >> 31 ? (int64_t)ahead - ((int64_t)1 << 32) : (int64_t)ahead;
    links->last_now = now;
    return from_microseconds(links->microseconds);
}

void gl_links_init(gl_links *links, const gl_config *config, uint32_t session, uint32_t now)
{
    unsigned k;
    links->config = config;
    links->session = session < FIRST_SESSION ? session + FIRST_SESSION : session;
    links->microseconds = 0;
    links->last_now = now;
    for (k = 0; k < GL_MAX_NEIGHBOURS; k++) {
        gl_link *link = &links->to[k];
        link->stamp = link->heard = link->measured = NEVER;
        link->lead = link->session = 0;
        link->role = GL_ABSENT;
        link->takes_part = false;
    }
}

/* False for anything but a well-formed, plausible message of this design. */
static bool decode(const gl_config *config, const uint8_t *payload, size_t size, int64_t *stamp,
                   gl_output *output)
{
    unsigned k;
    if (size < HEAD || size > HEAD + ECHO * MAX_ECHOES || (size - HEAD) % ECHO) return false;
    if (payload[0] != VERSION || payload[1] > GL_RELAY) return false;
    for (k = 0; k < sizeof config->seal; k++)
        if (payload[SEAL + k] != config->seal[k]) return false;
    return get_time(payload + STAMP, stamp) && get_value(payload + VALUES, &output->voltage) &&
           get_value(payload + VALUES + 8, &output->current) &&
           get_value(payload + VALUES + 16, &output->share) &&
           get_value(payload + VALUES + 24, &output->consensus) &&
           magnitude(output->share) <= MAX_PER_UNIT &&
           magnitude(output->voltage) + magnitude(output->consensus) <=
               MAX_PER_UNIT * config->rated_voltage;
}

/* The earliest time on our clock that the stamp can stand for, by the sender's echo of our session. */
static int64_t measured_at(const gl_links *links, const uint8_t *payload, size_t size, int64_t stamp)
{
    size_t at;
    int64_t lead;
    for (at = HEAD; at < size; at += ECHO)
        if (get_u32(payload + at) == links->session && get_time(payload + at + 4, &lead))
            return stamp - lead;
    return NEVER;
}

void gl_links_receive(gl_links *links, unsigned neighbour, const uint8_t *payload, size_t size,
                      uint32_t now)
{
    int64_t arrival = read_clock(links, now), max_age = from_microseconds(links->config->max_age_us);
    int64_t stamp, measured, silence, lead;
    gl_output output;
    gl_link *link;
    if (neighbour >= links->config->neighbour_count) return;
    if (!decode(links->config, payload, size, &stamp, &output)) return;
    link = &links->to[neighbour];
    measured = measured_at(links, payload, size, stamp);
    if (measured > arrival + max_age) return;
    silence = arrival - link->heard;
    lead = arrival - stamp;
    if (link->heard != NEVER && get_u32(payload + SESSION) == link->session) {
        int64_t before = link->lead + drift(silence);
        if (stamp > link->stamp) lead = lead < before ? lead : before;
        else if (silence <= max_age) return;
        /* Otherwise start afresh, so that one wrong stamp can't shut a neighbour out for good. */
    } else if (silence <= max_age && link->takes_part && payload[1] == GL_ABSENT) {
        return; /* a second node for that generator, which only looks on */
    }
    link->session = get_u32(payload + SESSION);
    link->stamp = stamp;
    link->heard = arrival;
    link->lead = lead;
    link->takes_part = payload[1] != GL_ABSENT;
    if (measured > link->measured) {
        link->measured = measured < arrival ? measured : arrival;
        link->role = (gl_role)payload[1];
        set_output(&link->output, output.voltage, output.current, output.share, output.consensus);
    }
}

void gl_links_fresh(gl_links *links, uint32_t now, gl_fresh *fresh)
{
    int64_t oldest = read_clock(links, now) - from_microseconds(links->config->max_age_us);
    unsigned k;
    fresh->mask = 0;
    for (k = 0; k < links->config->neighbour_count; k++) {
        const gl_output *output = &links->to[k].output;
        if (links->to[k].measured < oldest || links->to[k].role == GL_ABSENT) continue;
        fresh->mask |= (uint32_t)1 << k;
        set_output(&fresh->outputs[k], output->voltage, output->current, output->share,
                   output->consensus);
    }
}

size_t gl_links_encode(gl_links *links, uint32_t now, gl_role role, const gl_output *output,
                       uint8_t *payload)
{
    int64_t stamp = read_clock(links, now);
    size_t size = HEAD;
    unsigned k;
    payload[0] = VERSION;
    payload[1] = (uint8_t)role;
    put_u32(payload + SEAL, get_u32(links->config->seal));
    put_u32(payload + SEAL + 4, get_u32(links->config->seal + 4));
    put_u32(payload + SESSION, links->session);
    put_time(payload + STAMP, stamp);
    put_value(payload + VALUES, output->voltage);
    put_value(payload + VALUES + 8, output->current);
    put_value(payload + VALUES + 16, output->share);
    put_value(payload + VALUES + 24, output->consensus);
    for (k = 0; k < links->config->neighbour_count; k++) {
        const gl_link *link = &links->to[k];
        if (link->heard == NEVER) continue;
        put_u32(payload + size, link->session);
        put_time(payload + size + 4, link->lead + drift(stamp - link->heard));
        size += ECHO;
    }
    return size;
}

/* ---- The node ---- */

#define RELEASE_TICKS 5u /* clear of every limit for this long before rejoining the consensus */
#define SHORT_WAY 0.1f   /* of the rated voltage: a ramp that always takes soft_start */

void gl_node_init(gl_node *node, const gl_config *config, uint32_t session, uint32_t now)
{
    node->state = GL_OFF;
    gl_links_init(&node->links, config, session, now);
    gl_law_init(&node->law, config);
}

bool gl_node_arm(gl_node *node)
{
    if (node->state != GL_OFF || node->law.config->has_battery) return false;
    node->state = GL_ARMED;
    return true;
}

void gl_node_stop(gl_node *node) { node->state = GL_OFF; }

void gl_node_receive(gl_node *node, unsigned neighbour, const uint8_t *payload, size_t size,
                     uint32_t now)
{
    gl_links_receive(&node->links, neighbour, payload, size, now);
}

static bool must_stop(gl_node *node, const gl_reading *reading)
{
    const gl_config *config = node->law.config;
    bool low = node->state >= GL_RUNNING && reading->voltage < config->under_voltage;
    node->ticks_low = low ? node->ticks_low + 1 : 0;
    return !plausible(config, reading->voltage, reading->current) ||
           (node->state >= GL_STARTING && !reading->enabled) ||
           (low && (float)(node->ticks_low - 1) * config->period >= config->trip_delay);
}

/* A converter that is off or at a limit holds no voltage, so its node passes on its neighbours'
 * own mean, and they carry on without it. */
static gl_role announce(const gl_node *node, const gl_reading *reading, const gl_fresh *fresh,
                        gl_output *output)
{
    const gl_config *config = node->law.config;
    float total = 0, share = 0, consensus = 0;
    unsigned k, worth = 0; /* 2 once the mean is more than the echo of one other relay */
    set_output(output, reading->voltage, reading->current,
               reading->current / config->rated_current + node->law.share_offset,
               node->law.consensus.value);
    if (node->state == GL_RUNNING) return GL_SHARING;
    if (node->state != GL_LIMITED && (node->state != GL_OFF || reading->enabled)) return GL_ABSENT;
    for (k = 0; k < config->neighbour_count; k++) {
        float weight = config->neighbours[k].share_weight;
        if (!is_fresh(fresh, k)) continue;
        worth += node->links.to[k].role == GL_SHARING ? 2 : 1;
        total += weight;
        share += weight * fresh->outputs[k].share;
        consensus += weight * fresh->outputs[k].consensus;
    }
    if (worth < 2 || total == 0) return GL_ABSENT;
    set_output(output, config->loop.voltage, config->loop.current, share / total, consensus / total);
    return GL_RELAY;
}

/* Only a start from a low bus is below command_min, and from there it can only rise. */
static float within_limits(const gl_node *node, float wanted)
{
    const gl_config *config = node->law.config;
    float lowest = greater(node->last - config->command_step, lesser(node->last, config->command_min));
    float highest = lesser(node->last + config->command_step, config->command_max);
    return greater(lesser(wanted, highest), lowest);
}

static void follow(gl_node *node, const gl_reading *reading, const gl_fresh *fresh)
{
    if (!fresh->mask) return;
    gl_law_follow(&node->law, reading->voltage, fresh);
    node->aligned = true;
}

/* Starts from the voltage behind the filter that keeps the current as it is. */
static void begin(gl_node *node, const gl_reading *reading)
{
    const gl_config *config = node->law.config;
    float drop = reading->enabled ? config->resistance * reading->current : 0, way;
    gl_law_init(&node->law, config);
    node->start_voltage = reading->voltage;
    node->start_current = reading->current;
    node->last = node->start_output = median(0, reading->voltage + drop, config->command_max);
    way = magnitude(own_command(&node->law, reading->voltage, reading->current) - node->last);
    node->slow_step = config->period * (way > SHORT_WAY * config->rated_voltage
                                            ? config->dead_grid_ramp / way
                                            : 1 / config->soft_start);
    set_sum(&node->progress, 0);
    node->step = 0;
    node->aligned = false;
}

/* Moves the command, and the local loop's operating point with it, in a straight line. */
static float ramp(gl_node *node, const gl_reading *reading, const gl_fresh *fresh, gl_loop *loop)
{
    const gl_config *config = node->law.config;
    float target = own_command(&node->law, reading->voltage, reading->current);
    float part, wanted, command;
    if (node->state == GL_STARTING) {
        node->step = fresh->mask ? greater(node->step, config->period / config->soft_start)
                                 : node->slow_step;
        add(&node->progress, node->step);
    }
    part = lesser(node->progress.value, 1);
    loop->voltage = node->start_voltage + part * (loop->voltage - node->start_voltage);
    loop->current = node->start_current + part * (loop->current - node->start_current);
    wanted = node->start_output + part * (target - node->start_output);
    command = within_limits(node, wanted);
    follow(node, reading, fresh);
    node->state = part == 1 && magnitude(command - wanted) < config->command_step ? GL_RUNNING
                                                                                  : GL_STARTING;
    return command;
}

static float run(gl_node *node, const gl_reading *reading, const gl_fresh *fresh)
{
    const gl_config *config = node->law.config;
    float wanted, command;
    if (!node->aligned) follow(node, reading, fresh);
    wanted = gl_law_decide(&node->law, reading->voltage, reading->current, fresh);
    if (!within(wanted, -1e30f, 1e30f)) {
        node->state = GL_OFF;
        return 0;
    }
    command = within_limits(node, wanted);
    if (reading->limited) /* it may still back off, or it could never leave the limit by sharing */
        command = reading->current > 0 ? lesser(command, node->last) : greater(command, node->last);
    if (command != wanted) gl_law_clipped(&node->law, command - wanted);
    if (reading->limited || !within(wanted, config->command_min, config->command_max)) {
        node->state = GL_LIMITED;
        node->ticks_clear = 0;
    }
    if (node->state == GL_LIMITED) {
        follow(node, reading, fresh);
        if (node->ticks_clear++ >= RELEASE_TICKS) node->state = GL_RUNNING;
    }
    return command;
}

size_t gl_node_tick(gl_node *node, uint32_t now, const gl_reading *reading, gl_write *write,
                    uint8_t *payload)
{
    const gl_config *config = node->law.config;
    float gains = config->loop_in_converter ? 1.0f : 0.0f;
    gl_fresh fresh;
    gl_output output;
    size_t size;
    if (must_stop(node, reading)) node->state = GL_OFF;
    gl_links_fresh(&node->links, now, &fresh);
    size = gl_links_encode(&node->links, now, announce(node, reading, &fresh, &output), &output, payload);

    write->action = node->state == GL_ARMED ? GL_START : GL_COMMAND;
    write->command = 0;
    set_loop(&write->loop, gains * config->loop.voltage_gain, gains * config->loop.current_gain,
             config->loop.voltage, config->loop.current);
    if (node->state == GL_ARMED) begin(node, reading);
    if (node->state >= GL_RUNNING) write->command = run(node, reading, &fresh);
    else if (node->state != GL_OFF) write->command = ramp(node, reading, &fresh, &write->loop);
    if (node->state == GL_OFF) write->action = GL_STOP;
    node->last = write->command;
    return size;
}
