"""Random messages that fit the message table."""

import math

from starloop.bus.messages import kind_of


def sample(topic, rng, optional=0.5, packet=False):
    """A message of a topic, with each optional field present by that chance."""
    stars = rng.randrange(6)
    message = {"t": rng.uniform(0, 1e4), "seq": rng.randrange(2**40)}
    for field in kind_of(topic).own_fields:
        if (not field.optional or rng.random() < optional) and (field.in_packets or not packet):
            message[field.name] = _value(field, rng, stars)
    return message


def _value(field, rng, stars):
    if field.choices:
        return rng.choice(field.choices)
    if field.type == "text":
        return rng.choice(["", "st1", "<b>3σ</b> ☉"])
    if field.type == "map":
        return {"sensor": "st1", "axis": [0, rng.random(), 1]}
    if field.type == "bool":
        return rng.random() < 0.8
    count = field.size or 1
    if field.variable:
        count = {"star_obs": 3 * stars, "star_ref": 3 * stars, "star_ids": stars}.get(field.name, 3)
    whole = field.type == "int"
    values = [rng.randrange(2**40) if whole else rng.uniform(0.1, 1) for _ in range(count)]
    if field.name == "q":
        values = [value / math.hypot(*values) for value in values]
    if size := {"position": 1e8, "field": 1e-5}.get(field.name):
        values = [value * size for value in values]
    return values if field.size else values[0]
