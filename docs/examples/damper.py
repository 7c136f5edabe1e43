"""A controller as a participant: it damps the rate that the estimator reports.

starloop simulate closed_loop --participant controller=docs/examples/damper.py:damper
"""

GAIN = 5  # N m for each rad/s


def damper(run, t):
    run.publish("torque", t=t, torque=[-GAIN * w for w in run.latest("attitude")["rate"]])
