/* Starts a program on qemu's Cortex-M7 board, mps2-an500. docs/how-to/firmware.md has the commands.
 * On your own board, its vendor's start-up code and linker script take the place of this file. */
#include <stdint.h>

#define CPACR (*(volatile uint32_t *)0xE000ED88)

void _start(void); /* newlib's: it moves the stack, and calls main */

static void reset(void) {
    CPACR |= 0xFu << 20; /* switch the floating-point unit on */
    __asm__ volatile("dsb; isb");
    _start();
}

__attribute__((section(".vectors"), used)) static const struct {
    uintptr_t stack;
    void (*reset)(void);
} VECTORS = {0x20010000, reset};
