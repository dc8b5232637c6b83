/* Runs the checks on QEMU's mps2-an386, a Cortex-M4 whose memory starts as zeros. */
#include "check.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define COPROCESSOR_ACCESS REGISTER(0xE000ED88)
#define SYSTICK_CONTROL REGISTER(0xE000E010)
#define SYSTICK_RELOAD REGISTER(0xE000E014)
#define SYSTICK_VALUE REGISTER(0xE000E018)
#define SYSTICK_MASK 0xFFFFFFu

enum { WRITE_TEXT = 0x04, EXIT = 0x18, EXIT_NORMAL = 0x20026, EXIT_ERROR = 0x20023 };

extern int main(void);
extern char stack_top[];

static void semihost(uint32_t operation, uint32_t argument)
{
    __asm__ volatile("mov r0, %0\n mov r1, %1\n bkpt 0xAB" : : "r"(operation), "r"(argument)
                     : "r0", "r1", "memory");
}

void board_print(const char *text) { semihost(WRITE_TEXT, (uint32_t)text); }

/* With -icount shift=10 an instruction takes 1,024 ns, and the timer counts at 25 MHz. */
uint32_t board_instructions(void)
{
    static uint32_t last;
    uint32_t counted = (last - SYSTICK_VALUE) & SYSTICK_MASK;
    last = SYSTICK_VALUE;
    return counted * 40 / 1024;
}

static void fault(void) { semihost(EXIT, EXIT_ERROR); }

void reset(void)
{
    COPROCESSOR_ACCESS |= 0xFu << 20; /* switches the floating-point unit on */
    __asm__ volatile("dsb\n isb");
    SYSTICK_RELOAD = SYSTICK_MASK;
    SYSTICK_CONTROL = 5; /* from the processor's clock, with no interrupt */
    semihost(EXIT, main() ? EXIT_ERROR : EXIT_NORMAL);
}

__attribute__((section(".vectors"), used)) static const struct {
    char *stack;
    void (*handlers[3])(void);
} vectors = {stack_top, {reset, fault, fault}};
