"""The dictionary, as the XTCE schema and space-packet-parser see it."""

import json
import random
import struct
from importlib import resources

import pytest
import space_packet_parser
from harness import starloop
from lxml import etree
from sample_messages import sample

from starloop.bus.messages import kind_of
from starloop.fsw.scenario import parse_scenario
from starloop.tools.links.layout import assign_apids
from starloop.tools.links.packets import Packets
from starloop.tools.links.xtce import dictionary

# Names that XTCE forbids, and names that would collide with each other or with a field.
SENSORS = {
    "gyro": {"type": "gyro"},
    "a b": {"type": "tracker"},
    "a.b": {"type": "tracker"},
    "a_b_taste": {"type": "tracker"},
    '<é & "x">': {"type": "sun"},
    "star": {"type": "star"},
    "mag": {"type": "mag"},
    "bias_mag": {"type": "mag"},
}
APIDS = assign_apids(parse_scenario({"sensors": SENSORS, "orbit": {}}))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("xtce") / "starloop.xml"
    path.write_text(dictionary(APIDS), encoding="utf-8")
    return path


def test_it_is_valid_xtce(path):
    source = resources.files("space_packet_parser.xtce").joinpath("schemas/SpaceSystem.xsd")
    schema = etree.fromstring(source.read_bytes())
    # Without its one import, for xml:base, the schema needs no network.
    for node in schema.xpath("//*[local-name()='import' or @ref='xml:base']"):
        node.getparent().remove(node)
    etree.XMLSchema(schema).assertValid(etree.parse(path))


def test_space_packet_parser_decodes_every_field_of_every_topic(path):
    definition = space_packet_parser.load_xtce(path)
    packets, rng = Packets(APIDS, 0), random.Random(1)
    for topic in APIDS:
        message = sample(topic, rng, optional=1, packet=True)
        parsed = definition.parse_bytes(packets.encode(topic, message))
        prefix = list(parsed)[8].removesuffix("t")
        for name, value in message.items():
            field = kind_of(topic).fields[name]
            if parts := field.parts or "012" * (name == "mode_prob"):
                assert [parsed[f"{prefix}{name}_{part}"] for part in parts] == value
            elif field.variable:
                code = "q" if field.type == "int" else "d"
                assert parsed[prefix + name] == struct.pack(f">{len(value)}{code}", *value)
            elif field.type == "map":
                assert json.loads(parsed[prefix + name]) == value
            else:
                assert parsed[prefix + name] == value


def test_the_command_overwrites_nothing(tmp_path):
    written = json.loads(starloop("xtce", "--yamcs", tmp_path / "y", "--json").stdout)
    assert written["apids"]["tracker/st1"] == 0x81
    assert starloop("xtce").stdout == (tmp_path / "y/mdb/starloop.xml").read_text()
    (tmp_path / "y/mdb/starloop.xml").unlink()
    assert "--force" in starloop("xtce", "--yamcs", tmp_path / "y", status=2).stderr
    assert not (tmp_path / "y/mdb/starloop.xml").exists()
