/* Runs the checks on the machine that builds them. */
#include <stdio.h>

#include "check.h"

void board_print(const char *text) { fputs(text, stdout); }

uint32_t board_instructions(void) { return 0; }
