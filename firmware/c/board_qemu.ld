/* QEMU loads every section where it belongs, so nothing is copied at the start. */
ENTRY(reset)
SECTIONS {
    .text 0 : { KEEP(*(.vectors)) *(.text*) *(.rodata*) }
    .data 0x20000000 : { *(.data*) *(.bss*) *(COMMON) }
    stack_top = 0x20010000;
}
