/* Wraps the calls of a program on qemu's mps2-an500, to count a tick's instructions and stack. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#include "starloop.h"

/* SysTick counts down at 25 MHz, which under `-icount 0` is once in 40 instructions. */
#define SYSTICK ((volatile uint32_t *)0xE000E010)
#define PAINT 0xA5C3E1F7u
#define PAINTED_WORDS 3072

void __real_starloop_init(starloop_t *s);
void __real_starloop_tick(starloop_t *s, starloop_attitude_t *out);

static unsigned long long total;
static unsigned long ticks, worst, deepest = 1;

static void report(void) {
    printf("mean_instructions=%lu worst_instructions=%lu stack_bytes=%lu\n",
           (unsigned long)(total / ticks), worst, 4 * deepest);
}

void __wrap_starloop_init(starloop_t *s) {
    SYSTICK[1] = 0xFFFFFF;
    SYSTICK[0] = 5; /* run, on the processor's clock */
    atexit(report);
    __real_starloop_init(s);
}

void __wrap_starloop_tick(starloop_t *s, starloop_attitude_t *out) {
    volatile uint32_t *top;
    __asm__ volatile("mov %0, sp" : "=r"(top));
    /* The paint stays, so the pushes between two ticks count too. */
    for (unsigned long k = deepest + 1; k <= PAINTED_WORDS && !ticks; k++) *(top - k) = PAINT;
    const uint32_t before = SYSTICK[2];
    __real_starloop_tick(s, out);
    const unsigned long cost = 40 * ((before - SYSTICK[2]) & 0xFFFFFF);
    total += cost;
    worst = cost > worst ? cost : worst;
    for (unsigned long k = ticks++ % 100 ? 0 : PAINTED_WORDS; k > deepest; k--)
        if (*(top - k) != PAINT) deepest = k;
}
