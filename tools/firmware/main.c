/* Checks a build: it makes the calls of a simulation, and compares each tick with the simulation's.
 * It needs printf, and returns 0 if all ticks agree. */
#include <math.h>
#include <stdio.h>

#include "starloop.h"

#define TOLERANCE_ARCSEC 1e-6

/* Each call is its kind, a sensor, a time, how many numbers follow, and those numbers. */
enum { TICK, GYRO, TRACKER, DIRECTION, COSINE, INVALID, ENABLE, RESET };
static const double CALLS[] = {
#include "vectors.inc"
};

static starloop_t s;

static int push(int kind, int sensor, double t, int count, const double *v) {
    switch (kind) {
    case GYRO: return starloop_gyro_channels(&s, sensor, t, v[3], v, count > 4 ? v + 4 : NULL);
    case TRACKER:
        return starloop_tracker_taste(&s, sensor, t, v, count > 7 ? v + 7 : NULL, (int)v[4], v[5], v[6]);
    case DIRECTION: return starloop_direction(&s, sensor, t, v, v + 3);
    case COSINE: return starloop_cosine(&s, sensor, t, v[0], v + 1);
    case INVALID: return starloop_invalid(&s, sensor, t);
    case ENABLE: return starloop_enable(&s, sensor, (int)v[0]);
    default: return starloop_reset(&s);
    }
}

static double arcsec_between(const double a[4], const double b[4]) {
    double sign = a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3] < 0 ? -1 : 1, sum = 0;
    for (int i = 0; i < 4; i++) sum += (a[i] - sign * b[i]) * (a[i] - sign * b[i]);
    return 2 * sqrt(sum) * 206264.80624709636;
}

int main(void) {
    const double *const end = CALLS + sizeof CALLS / sizeof *CALLS;
    long ticks = 0, wrong = 0, refused = 0;
    double worst = 0;
    starloop_init(&s);
    for (const double *call = CALLS; call < end; call += 4 + (int)call[3]) {
        const double t = call[2], *v = call + 4;
        if (call[0] == TICK) { /* v is valid, and then q */
            starloop_attitude_t found;
            starloop_tick(&s, &found);
            const double error = arcsec_between(found.q, v + 1);
            const int agrees = error <= TOLERANCE_ARCSEC && found.valid == v[0] && found.t == t;
            if (!agrees && !wrong++) printf("the first to differ is tick %ld\n", ticks);
            worst = error > worst ? error : worst;
            ticks++;
        } else {
            refused += push((int)call[0], (int)call[1], t, (int)call[3], v) != STARLOOP_OK;
        }
    }
    printf("%s: %ld of %ld ticks differ, by at most %g arcsec; %ld pushes were refused\n",
           wrong ? "FAILED" : "passed", wrong, ticks, worst, refused);
    return wrong != 0;
}
