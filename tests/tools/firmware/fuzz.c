/* Seeded calls, good and bad, on a state that lies against pages that cannot be touched. */
#define _DEFAULT_SOURCE 1
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "starloop.h"

static uint64_t seed;
static double wildness;

static double uniform(void) {
    seed = seed * 6364136223846793005u + 1442695040888963407u;
    return (double)(seed >> 11) / 9007199254740992.0;
}

static double near(double value, double spread) {
    const double odd[] = {NAN, INFINITY, -INFINITY, 0, -1, 1e308, -1e150, 5e-324, 1e-160, 1e9};
    if (uniform() < wildness) return odd[(int)(10 * uniform())];
    if (uniform() < wildness) spread = pow(10, 12 * uniform() - 9);
    return value + spread * (2 * uniform() - 1);
}

static void *guarded(size_t size, int at_the_end) {
    const size_t page = (size_t)sysconf(_SC_PAGESIZE), guard = 1 << 26;
    const size_t pages = (size + page - 1) / page * page;
    char *all = mmap(NULL, pages + 2 * guard, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (all == MAP_FAILED || mprotect(all + guard, pages, PROT_READ | PROT_WRITE)) exit(3);
    return all + guard + (at_the_end ? pages - size : 0);
}

static int push(starloop_t *s, int call, int sensor, double t, double *end, double drift) {
    double *q = end - 4, *three = end - 3, info[16] = {0}, ref[3] = {near(sensor % 2, 0), near(1, 0), near(0, 0)};
    for (int i = 0; i < 4; i++) q[i] = near(i == 3 ? 1 : drift * sensor, 1e-5);
    for (int i = 0; i < 3; i++) info[4 * i] = near(1e10, 0);
    switch (call) {
    case 0:
        for (int i = 0; i < 3; i++) three[i] = near(0, 1e-5);
        return starloop_gyro_channels(s, sensor, t, near(1 / STARLOOP_RATE_HZ, 0), three, uniform() < 0.5 ? info : NULL);
    case 1: return starloop_tracker(s, sensor, t, q, uniform() < 0.5 ? info : NULL);
    case 2: return starloop_tracker_taste(s, sensor, t, q, info, (int)(uniform() < 0.9 ? 8 : 500 * uniform() - 50), near(13, 9), near(1e-5, 0));
    case 3:
        for (int i = 0; i < 3; i++) three[i] = near(ref[i] + drift, 1e-3);
        return starloop_direction(s, sensor, t, three, ref);
    default: return starloop_cosine(s, sensor, t, near(drift, 1e-3), ref);
    }
}

int main(int argc, char **argv) {
    long codes[7] = {0}, valid = 0, events = 0;
    double *end = (double *)guarded(4 * sizeof(double), 1) + 4;
    starloop_attitude_t *attitude = guarded(sizeof *attitude, 1);
    starloop_innovation_t *innovation = guarded(sizeof *innovation, 1);
    starloop_event_t *event = guarded(sizeof *event, 1);
    starloop_t *states[] = {guarded(sizeof(starloop_t), 0), guarded(sizeof(starloop_t), 1)};
    for (int round = 0; argc > 1 && round < atoi(argv[1]); round++) {
        starloop_t *s = states[round % 2];
        seed = (uint64_t)round;
        wildness = pow(10, -1 - 4 * uniform());
        const double drift = round % 3 ? 0 : pow(10, -6 * uniform()), busy = uniform();
        starloop_init(s);
        for (int tick = 0; tick < 1500; tick++) {
            const double now = tick / STARLOOP_RATE_HZ;
            for (int sensor = -1; sensor <= STARLOOP_SENSORS; sensor++) {
                for (int call = 0; call < 5; call++) {
                    const int flood = uniform() < 0.02 * wildness ? 5000 : call ? uniform() < 0.1 * busy : tick % 700 < 600;
                    for (int k = 0; k < flood; k++) {
                        const double t = near(now + 1e-4 * k - (call ? 0.6 * busy * uniform() : 0), 0);
                        codes[push(s, call, sensor, t, end, tick > 500 ? drift : 0)]++;
                    }
                }
                if (uniform() < wildness) codes[starloop_invalid(s, sensor, near(now, 1))]++;
                if (uniform() < wildness) codes[starloop_enable(s, sensor, uniform() < 0.8)]++;
            }
            if (uniform() < 0.1 * wildness) codes[starloop_reset(s)]++;
            starloop_tick(s, attitude);
            const double *q = attitude->q, norm = q[0] * q[0] + q[1] * q[1] + q[2] * q[2] + q[3] * q[3];
            if (!(fabs(norm - 1) < 1e-9) || (attitude->valid && !(attitude->cov[0] > 0))) {
                printf("round %d, tick %d: a malformed attitude\n", round, tick);
                return 1;
            }
            valid += attitude->valid;
            for (int n = 0; starloop_innovation(s, n, innovation); n++) continue;
            for (int n = 0; starloop_event(s, n, event); n++) events++;
        }
    }
    for (int code = 0; code < 7; code++) printf("%ld ", codes[code]);
    printf("%ld %ld\n", valid, events);
    return 0;
}
