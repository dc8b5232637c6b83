# make test      checks each generator's vectors with this machine's C compiler
# make test-arm  does so for a Cortex-M4 under QEMU, and states flash, RAM and instructions
STRICT := -std=c99 -Wall -Wextra -Werror -pedantic -Wdouble-promotion
CFLAGS ?= -O2
ARM ?= arm-none-eabi-
ARM_FLAGS := -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16 -Os -ffreestanding
QEMU ?= qemu-system-arm
QEMU_FLAGS := -M mps2-an386 -display none -monitor none -serial none -nic none -semihosting -icount shift=10

GENERATORS := $(patsubst constants_%.c,%,$(sort $(wildcard constants_*.c)))
HEADERS := gridloop.h check.h

.PHONY: test test-arm clean
.SECONDARY:

test: $(GENERATORS:%=build/%.host)
	@test -n "$^" && set -e && for program in $^; do ./$$program; done

test-arm: $(GENERATORS:%=build/%.elf)
	@test -n "$^" && set -e && for program in $^; do $(QEMU) $(QEMU_FLAGS) -kernel $$program; done
	@$(ARM)size build/gridloop.arm.o $(GENERATORS:%=build/constants_%.arm.o)
	@! $(ARM)nm --undefined-only build/gridloop.arm.o | grep . || { echo "gridloop.c calls a library"; false; }

build/%.host: build/constants_%.o build/vectors_%.o build/gridloop.o build/check.o build/board_host.o
	$(CC) $(CFLAGS) $^ -o $@

build/%.elf: build/constants_%.arm.o build/vectors_%.arm.o build/gridloop.arm.o build/check.arm.o build/board_qemu.arm.o
	$(ARM)gcc $(ARM_FLAGS) -nostdlib -T board_qemu.ld $^ -lgcc -o $@

build/%.arm.o: %.c $(HEADERS)
	@mkdir -p build
	$(ARM)gcc $(STRICT) $(ARM_FLAGS) -c $< -o $@

build/%.o: %.c $(HEADERS)
	@mkdir -p build
	$(CC) $(STRICT) $(CFLAGS) -c $< -o $@

clean:
	rm -rf build
