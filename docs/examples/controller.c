/* controller.py in C, behind `starloop bridge`: it detumbles, and then turns to the inertial axes.
 * docs/how-to/links.md has the commands that build and run it. */
#include "serial_link.h"

#include <math.h>

static const double INERTIA[3] = {10, 12, 8};            /* kg m^2, as in the scenario */
static const double RATE_GAIN = 1.0, ANGLE_GAIN = 0.25;  /* 1/s: critically damped */
static const double MAX_RATE = 3.141592653589793 / 180;  /* slow enough for the trackers */

/* Towards q = [0, 0, 0, 1], the short way round. With no attitude: rest. */
static void control(const slp_attitude_t *attitude, double torque[3]) {
    const double *q = attitude->q;
    double gain = attitude->valid ? -2 * ANGLE_GAIN * copysign(1, q[3]) : 0;
    gain /= fmax(fabs(gain) * sqrt(q[0] * q[0] + q[1] * q[1] + q[2] * q[2]) / MAX_RATE, 1);
    for (int i = 0; i < 3; i++) torque[i] = INERTIA[i] * RATE_GAIN * (gain * q[i] - attitude->rate[i]);
}

int main(int argc, char **argv) {
    static link_t link;
    static slp_packet_t in, out;
    if (argc != 2) {
        fprintf(stderr, "usage: %s PORT\n", argv[0]);
        return 2;
    }
    link_open(&link, argv[1]);
    while (link_receive(&link, &in)) {
        if (in.apid == SLP_APID_ATTITUDE) {
            out = (slp_packet_t){.apid = SLP_APID_TORQUE, .t = in.t, .seq = -1};
            control(&in.as.attitude, out.as.torque.torque);
            link_send(&link, &out);
        } else if (in.apid == SLP_APID_ACK_STARLOOP) { /* in lockstep: this step's data is out */
            out = (slp_packet_t){.apid = SLP_APID_ACK_CONTROLLER, .t = in.t, .seq = -1};
            link_send(&link, &out);
        }
    }
    return 0;
}
