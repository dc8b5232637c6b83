/* Replays one generator's vectors, which gridloop's Python node made, and exits with 1 on a miss. */
#include "check.h"

#define TOLERANCE 1e-5f /* of the rated voltage, or of a whole share */
#define LEAD_TOLERANCE 2e-5
#define SHARE 38 /* where a message has it; the consensus follows */
#define HEAD 54
#define ECHO 12

static const gl_config *const config = &gridloop_config;
static uint32_t most_step, most_receive, most_tick;

static void print_number(const char *before, size_t number)
{
    char digits[24], *at = digits + sizeof digits - 1;
    *at = 0;
    do *--at = (char)('0' + number % 10);
    while (number /= 10);
    board_print(before);
    board_print(at);
}

static bool missed(const char *what, size_t index)
{
    board_print(what);
    print_number(" vector ", index);
    board_print(" FAILED\n");
    return false;
}

static bool is_near(float value, float wanted, float scale)
{
    return value - wanted <= TOLERANCE * scale && wanted - value <= TOLERANCE * scale;
}

static void note(uint32_t *most)
{
    uint32_t count = board_instructions();
    if (count > *most) *most = count;
}

static bool check_loop(void)
{
    static gl_converter converter;
    static gl_write write;
    size_t k;
    gl_converter_init(&converter, config);
    write.action = GL_START;
    if (config->loop_in_converter) write.loop = config->loop;
    for (k = 0; k < loop_count; k++) {
        const loop_vector *vector = &loop_vectors[k];
        float drive;
        write.command = vector->command;
        if (gl_converter_apply(&converter, &write) != GL_OK) return missed("loop", k);
        board_instructions();
        drive = gl_converter_step(&converter, vector->voltage, vector->current);
        note(&most_step);
        if (!is_near(drive, vector->drive, config->rated_voltage)) return missed("loop", k);
    }
    return true;
}

static bool check_law(void)
{
    static gl_law law;
    static gl_fresh fresh;
    const gl_output *outputs = law_outputs;
    size_t k, other;
    gl_law_init(&law, config);
    for (k = 0; k < law_count; k++) {
        const law_vector *vector = &law_vectors[k];
        float command = 0;
        fresh.mask = vector->mask;
        for (other = 0; other < config->neighbour_count; other++) fresh.outputs[other] = *outputs++;
        if (vector->follows) gl_law_follow(&law, vector->voltage, &fresh);
        else command = gl_law_decide(&law, vector->voltage, vector->current, &fresh);
        gl_law_clipped(&law, vector->clipped);
        if (!is_near(command, vector->command, config->rated_voltage) ||
            !is_near(law.consensus.value, vector->consensus, config->rated_voltage) ||
            !is_near(law.share_offset, vector->share_offset, 10))
            return missed("law", k);
    }
    return true;
}

static double get_double(const uint8_t *at)
{
    union {
        uint64_t bits;
        double number;
    } both = {0};
    int k;
    for (k = 7; k >= 0; k--) both.bits = both.bits << 8 | at[k];
    return both.number;
}

/* Byte for byte, but for the rounding of the leads. */
static bool is_same_message(const uint8_t *sent, const uint8_t *wanted, size_t size)
{
    size_t at;
    for (at = 0; at < size; at++) {
        if (at >= HEAD && (at - HEAD) % ECHO == 4) {
            double apart = get_double(sent + at) - get_double(wanted + at);
            if (!(apart < LEAD_TOLERANCE && apart > -LEAD_TOLERANCE)) return false;
            at += 7;
        } else if (sent[at] != wanted[at]) {
            return false;
        }
    }
    return true;
}

static bool is_same_output(const gl_output *one, const gl_output *other)
{
    return one->voltage == other->voltage && one->current == other->current &&
           one->share == other->share && one->consensus == other->consensus;
}

static bool check_messages(void)
{
    static gl_links links;
    static gl_fresh fresh;
    static uint8_t sent[GL_MAX_MESSAGE];
    size_t k;
    gl_links_init(&links, config, first_session, first_now);
    for (k = 0; k < message_count; k++) {
        const message_vector *vector = &message_vectors[k];
        const uint8_t *payload = (const uint8_t *)vector->payload;
        unsigned from = (unsigned)vector->neighbour;
        bool right = true;
        if (vector->neighbour < 0) {
            right = gl_links_encode(&links, vector->now, (gl_role)payload[1], &vector->output, sent) ==
                        vector->size && is_same_message(sent, payload, vector->size);
        } else {
            board_instructions();
            gl_links_receive(&links, from, payload, vector->size, vector->now);
            note(&most_receive);
        }
        gl_links_fresh(&links, vector->now, &fresh);
        if (vector->neighbour >= 0 && fresh.mask >> from & 1u)
            right = is_same_output(&fresh.outputs[from], &vector->output);
        if (!right || fresh.mask != vector->mask) return missed("message", k);
    }
    return true;
}

static bool is_wanted(const node_vector *vector, const gl_write *write, const uint8_t *sent)
{
    const gl_loop *loop = &write->loop;
    float feedback = -loop->voltage_gain * loop->voltage - loop->current_gain * loop->current;
    if (write->action != vector->action || (gl_role)sent[1] != vector->role) return false;
    if (write->action != GL_STOP &&
        !(is_near(write->command, vector->command, config->rated_voltage) &&
          is_near(feedback, vector->feedback, config->rated_voltage)))
        return false;
    return vector->role == GL_ABSENT ||
           (is_near((float)get_double(sent + SHARE), vector->share, 10) &&
            is_near((float)get_double(sent + SHARE + 8), vector->consensus, config->rated_voltage));
}

/* One set of links speaks for all the neighbours, so that their messages carry the node's echo. */
static bool check_node(void)
{
    static gl_node node;
    static gl_links others;
    static gl_write write;
    static uint8_t sent[GL_MAX_MESSAGE], heard[GL_MAX_MESSAGE];
    uint32_t now = first_now, tick;
    unsigned other;
    size_t k, size;
    gl_node_init(&node, config, first_session, now);
    gl_links_init(&others, config, first_session + 1, now);
    for (k = 0; k < node_count; k++) {
        const node_vector *vector = &node_vectors[k];
        const gl_output *outputs = &node_outputs[k * config->neighbour_count];
        if (vector->order == ORDER_ARM) gl_node_arm(&node);
        if (vector->order == ORDER_STOP) gl_node_stop(&node);
        for (tick = 0; tick < vector->repeats; tick++) {
            now += (uint32_t)(1e6f * config->period) + 1;
            for (other = 0; other < config->neighbour_count; other++) {
                gl_role role = vector->mask >> other & 1u ? GL_SHARING : GL_ABSENT;
                size = gl_links_encode(&others, now, role, &outputs[other], heard);
                gl_node_receive(&node, other, heard, size, now);
            }
            board_instructions();
            size = gl_node_tick(&node, now, &vector->reading, &write, sent);
            note(&most_tick);
            gl_links_receive(&others, 0, sent, size, now);
        }
        if (!is_wanted(vector, &write, sent)) return missed("node", k);
    }
    return true;
}

int main(void)
{
    board_print(config->name);
    board_print(": ");
    if (!(check_loop() && check_law() && check_messages() && check_node())) return 1;
    print_number("", loop_count + law_count + message_count + node_count);
    board_print(" vectors passed\n");
    if (most_step) {
        print_number("  most instructions: converter step ", most_step);
        print_number(", message ", most_receive);
        print_number(", node tick ", most_tick);
        print_number("; bytes of RAM: converter ", sizeof(gl_converter));
        print_number(", node ", sizeof(gl_node));
        board_print("\n");
    }
    return 0;
}
