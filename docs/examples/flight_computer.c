/* The exported estimator of `demo` as the unit under test, behind `starloop bridge`. It reads the
 * sensors' packets and answers as estimate/fsw. docs/how-to/firmware.md has the commands. */
#include "serial_link.h"

#include "starloop.h"

static starloop_t estimator;
static link_t line;

static void push_tracker(int sensor, const slp_packet_t *in) {
    const slp_tracker_t *m = &in->as.tracker;
    if (!m->valid) {
        starloop_invalid(&estimator, sensor, in->t);
        return;
    }
    const double *inv_cov = in->present & SLP_TRACKER_HAS_INV_COV ? m->inv_cov : NULL;
    if (in->present & SLP_TRACKER_HAS_TASTE)
        starloop_tracker_taste(&estimator, sensor, in->t, m->q, inv_cov, (int)m->n_stars, m->taste, m->sigma);
    else
        starloop_tracker(&estimator, sensor, in->t, m->q, inv_cov);
}

/* Runs every tick up to t. A real flight computer has a timer for this. */
static void tick_until(double t) {
    static long ticks;
    static slp_packet_t out;
    starloop_attitude_t found;
    starloop_event_t event;
    for (; (double)ticks / STARLOOP_RATE_HZ <= t + 1e-9; ticks++) {
        starloop_tick(&estimator, &found);
        for (int n = 0; starloop_event(&estimator, n, &event); n++)
            fprintf(stderr, "t = %.2f s: event %d of sensor %d\n", event.t, event.what, event.sensor);
        out = (slp_packet_t){.apid = SLP_APID_ESTIMATE_FSW, .t = found.t, .seq = -1};
        out.present = SLP_ESTIMATE_HAS_RATE | SLP_ESTIMATE_HAS_COV;
        out.as.estimate.valid = (uint8_t)found.valid;
        memcpy(out.as.estimate.q, found.q, sizeof found.q);
        memcpy(out.as.estimate.rate, found.rate, sizeof found.rate);
        memcpy(out.as.estimate.cov, found.cov, sizeof found.cov);
        link_send(&line, &out);
    }
}

int main(int argc, char **argv) {
    static slp_packet_t in, ack;
    int lockstep = 0;
    if (argc != 2) {
        fprintf(stderr, "usage: %s PORT\n", argv[0]);
        return 2;
    }
    starloop_init(&estimator);
    link_open(&line, argv[1]);
    while (link_receive(&line, &in)) {
        if (in.apid == SLP_APID_CLOCK) {
            lockstep = in.as.clock.speed == 0;
        } else if (in.apid == SLP_APID_TRACKER_ST1) {
            push_tracker(STARLOOP_SENSOR_ST1, &in);
        } else if (in.apid == SLP_APID_TRACKER_ST2) {
            push_tracker(STARLOOP_SENSOR_ST2, &in);
        } else if (in.apid == SLP_APID_GYRO_GYRO) {
            if (in.as.gyro.valid) starloop_gyro(&estimator, STARLOOP_SENSOR_GYRO, in.t, in.as.gyro.dt, in.as.gyro.rate);
            else starloop_invalid(&estimator, STARLOOP_SENSOR_GYRO, in.t);
            if (!lockstep) tick_until(in.t);
        } else if (in.apid == SLP_APID_ACK_STARLOOP) { /* in lockstep: this step's data is out */
            tick_until(in.t);
            ack = (slp_packet_t){.apid = SLP_APID_ACK_FSW, .t = in.t, .seq = -1};
            link_send(&line, &ack);
        }
    }
    return 0;
}
