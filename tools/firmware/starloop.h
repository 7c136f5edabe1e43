/* Starloop $version: the attitude estimator, sized and configured for one scenario.
 * Link with libstarloop.a from the same folder, and with -lm. This is not qualified flight code.
 *
 * Units are seconds, radians and tesla. Matrices are 3 x 3, row by row. A quaternion is
 * [x, y, z, w], and its attitude matrix takes inertial (ICRF) components to those of the body or
 * the sensor. A time t counts from the scenario's epoch, and is the sensor's own time tag.
 *
 * Call starloop_init once. Then push each sample as it arrives, and call starloop_tick
 * STARLOOP_RATE_HZ times a second. The first tick is for t = 0, and each uses what was pushed
 * before it. A sample is fused at its own time tag, whatever the order of arrival.
 *
 * All state is in starloop_t, which holds no pointer and may be copied. Instances are independent.
 * Calls on one instance must not interrupt each other. */
#ifndef STARLOOP_H
#define STARLOOP_H

#ifdef __cplusplus
extern "C" {
#endif

#define STARLOOP_RATE_HZ $rate_hz
#define STARLOOP_MAX_DELAY_S $max_delay_s /* the oldest measurement that is still fused */
#define STARLOOP_MAX_STARS $max_stars

/* The scenario's sensors, each with the function that takes its samples. */
enum {
$sensors
    STARLOOP_SENSORS = $sensor_count
};

/* What a push returns. After any code but STARLOOP_OK the sample is not used, and the estimate is
 * as it was. A sample that fails the estimator's own tests is no error: see its innovation. */
enum {
    STARLOOP_OK = $OK,
    STARLOOP_BAD_SENSOR = $BAD_SENSOR, /* there is no such sensor, or it takes another function */
    STARLOOP_BAD_VALUE = $BAD_VALUE,  /* NULL, NaN, infinite, of zero length, dt <= 0, too many stars, or an
                                inv_cov that is not positive definite */
    STARLOOP_FULL = $FULL,       /* samples come far faster than the scenario says, or far too early */
    STARLOOP_LATE = $LATE,       /* older than STARLOOP_MAX_DELAY_S */
    STARLOOP_EARLY = $EARLY,      /* over a second, and over STARLOOP_MAX_DELAY_S, after the next tick */
    STARLOOP_DUPLICATE = $DUPLICATE   /* this sensor has already given a sample with this time tag */
};

typedef struct {
    double words[$words];
} starloop_t;

typedef struct {
    double t;
    int valid;           /* 0 until the filter has started, and while it is too uncertain */
    double q[4];         /* inertial to body */
    double rate[3];      /* body axes */
    double bias[3];      /* of the first gyro, in its own axes */
    double cov[9];       /* of the attitude error, body axes */
    double inv_cov[9];
    double mode_prob[3]; /* the weight of each filter of a bank, from the smallest */
} starloop_attitude_t;

void starloop_init(starloop_t *s);
void starloop_tick(starloop_t *s, starloop_attitude_t *out);

/* The mean rate over the dt that ends at t, in the sensor's axes. */
int starloop_gyro(starloop_t *s, int sensor, double t, double dt, const double rate[3]);
/* The same with the rate of each redundant channel, so that a faulty one can be isolated. */
int starloop_gyro_channels(starloop_t *s, int sensor, double t, double dt, const double rate[3],
                           const double *channels);

/* q is inertial to sensor. inv_cov has 9 numbers in the sensor's axes; with NULL, the scenario's
 * attitude_sigma_arcsec applies. */
int starloop_tracker(starloop_t *s, int sensor, double t, const double q[4], const double *inv_cov);
/* The same with the frame's TASTE, so that one with a false star is rejected, and noise above the
 * vendor's sigma for each star is allowed for. A sigma of 0 stands for the scenario's. */
int starloop_tracker_taste(starloop_t *s, int sensor, double t, const double q[4],
                           const double *inv_cov, int n_stars, double taste, double sigma);

/* A direction or a magnetic field as observed in the sensor's axes, and as modelled in inertial
 * axes. The library has no orbit, Sun or field model, so ref is yours to compute. */
int starloop_direction(starloop_t *s, int sensor, double t, const double obs[3],
                       const double ref[3]);
/* The cosine of the angle between the sensor's +z and ref. */
int starloop_cosine(starloop_t *s, int sensor, double t, double cosine, const double ref[3]);

/* The sensor has reported, but marks its sample invalid. Without this it would count as stale. */
int starloop_invalid(starloop_t *s, int sensor, double t);
/* Use a sensor again, or with on = 0 ignore it. */
int starloop_enable(starloop_t *s, int sensor, int on);
/* Return to the scenario's priors at the next tick, and start again from the sensors. */
int starloop_reset(starloop_t *s);

/* What became of a measurement. */
typedef struct {
    double t;
    double residual[3], variance[3]; /* sensor axes */
    double nis;                      /* the normalised innovation squared */
    int sensor, dof;
    int reason;                      /* one of the following; the first two mean that it was used */
} starloop_innovation_t;

enum {
$reasons
};

/* A change in the health of a sensor, or with sensor = -1 of the filter. */
typedef struct {
    double t;
    double size;
    int sensor, what, detail, other;
} starloop_event_t;

/* `what`. An alarm is raised once, and STARLOOP_EVENT_RECOVERED clears the one in its detail. */
enum {
    STARLOOP_EVENT_STALE = $IS_STALE,
    STARLOOP_EVENT_STUCK = $IS_STUCK,
    STARLOOP_EVENT_REJECTED = $IS_REJECTED,     /* detail is a STARLOOP_REASON */
    STARLOOP_EVENT_INVALID = $IS_INVALID,
    STARLOOP_EVENT_SATURATED = $IS_SATURATED,
    STARLOOP_EVENT_ISOLATED = $IS_ISOLATED,     /* a gyro; detail is its faulty channel, or -1 for all */
    STARLOOP_EVENT_LOST = $IS_LOST,         /* the attitude; detail is a STARLOOP_START */
    STARLOOP_EVENT_INCONSISTENT = $IS_INCONSISTENT, /* data against scenario; detail is a STARLOOP_CAUSE */
    STARLOOP_EVENT_RECOVERED = $RECOVERED,
    STARLOOP_EVENT_STARTED = $HAS_STARTED,      /* detail is a STARLOOP_START */
    STARLOOP_EVENT_WAITING = $IS_WAITING,     /* the sensors have not been enough to start from */
    STARLOOP_EVENT_ANOMALY = $IS_ANOMALOUS      /* a test of the innovations has failed; no cause yet */
};

/* Why the filter has to start. */
enum {
    STARLOOP_START_FIRST = $FIRST,
    STARLOOP_START_RESET = $COMMANDED,
    STARLOOP_START_CONTRADICTED = $CONTRADICTED, /* the sensors kept disagreeing with it */
    STARLOOP_START_UNCERTAIN = $UNCERTAIN,
    STARLOOP_START_GYRO_GAP = $GYRO_GAP,     /* the motion changed abruptly while there was no gyro */
    STARLOOP_START_DIVERGED = $DIVERGED
};

/* The likeliest cause of an inconsistency, with the meaning of the event's size. */
enum {
    STARLOOP_CAUSE_MOUNT = $MOUNT,           /* the angle by which sensor and other disagree */
    STARLOOP_CAUSE_CLOCK = $CLOCK,           /* how late its time tags are */
    STARLOOP_CAUSE_VECTOR_BIAS = $VECTOR_BIAS,     /* its length */
    STARLOOP_CAUSE_GYRO_DRIFT = $DRIFT,      /* a rate */
    STARLOOP_CAUSE_GYRO_GAIN = $GAIN,       /* a fraction of the rate */
    STARLOOP_CAUSE_CORRELATED = $CORRELATED,
    STARLOOP_CAUSE_GYRO_NOISE = $GYRO_NOISE,
    STARLOOP_CAUSE_SENSOR_NOISE = $SENSOR_NOISE,    /* a multiple of the scenario's sigma */
    STARLOOP_CAUSE_GYRO_AXES = $GYRO_AXES,       /* other is the axis with the wrong sign, if 0 to 2 */
    STARLOOP_CAUSE_JUMP = $JUMP,            /* the angle */
    STARLOOP_CAUSE_GYROS_DISAGREE = $GYROS_DISAGREE,
    STARLOOP_CAUSE_OUTVOTED = $OUTVOTED,       /* the angle by which it disagrees with the others */
    STARLOOP_CAUSE_UNCLEAR = $UNCLEAR
};

/* After a tick, these give what it and the pushes before it have reported, until the next push or
 * tick. Each fills in number n, from 0, and returns 1, or returns 0 if there are not so many.
 * A tick keeps up to $innovations innovations and $events events. */
int starloop_innovation(const starloop_t *s, int n, starloop_innovation_t *out);
int starloop_event(const starloop_t *s, int n, starloop_event_t *out);

#ifdef __cplusplus
}
#endif
#endif
