"""When, within a lockstep step, a participant has all that it needs."""

from starloop.fsw.scenario import Scenario


def cue_of(scenario: Scenario, participant: str) -> str:
    """The topic that tells the truth, a sensor or any other participant to take its step."""
    if participant in scenario.sensors:
        return "ack/truth" if scenario.world.external else "clock"
    return "clock" if participant in ("truth", "world") else "ack/starloop"
