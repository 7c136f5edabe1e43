"""Keys, other hosts and floods."""

import stat

import psutil
import pytest
import zmq
import zmq.auth
from harness import starloop
from live import Live

from starloop.bus.errors import InputError
from starloop.bus.security import Access, ClientKeys, write_keys
from starloop.bus.sockets import open_socket


def test_only_listed_keys_are_let_in(tmp_path):
    (tmp_path / "clients").mkdir()
    for name in ("bus", "clients/friend", "stranger"):
        starloop("keygen", tmp_path / name)
    assert stat.S_IMODE((tmp_path / "bus.key_secret").stat().st_mode) == 0o600
    assert "already exists" in starloop("keygen", tmp_path / "bus", status=2).stderr

    def keys(name):
        return "--key", tmp_path / f"{name}.key_secret", "--server-key", tmp_path / "bus.key"

    with Live("--key", tmp_path / "bus.key_secret", "--allow", tmp_path / "clients") as run:
        starloop("send", "clear", *run.options, *keys("clients/friend"), "--timeout", 200)
        for credentials in (keys("stranger"), ()):
            starloop("send", "stop", *run.options, *credentials, "--timeout", 1, status=1)
        # Each port on its own, with the certificates read by pyzmq.
        for name, admitted in (("clients/friend", True), ("stranger", False)):
            for endpoint, kind in zip(run.endpoints, (zmq.SUB, zmq.PUB), strict=True):
                assert is_admitted(run.context.socket(kind), endpoint, tmp_path, name) == admitted
        starloop("send", "stop", *run.options, *keys("clients/friend"), "--timeout", 200)
        events = run.result()["events"]
    assert events["command"] == 2 and events["client_refused"] >= 1


def is_admitted(client, endpoint, folder, name):
    pair = zmq.auth.load_certificate(folder / f"{name}.key_secret")
    client.curve_publickey, client.curve_secretkey = pair
    client.curve_serverkey = zmq.auth.load_certificate(folder / "bus.key")[0]
    outcomes = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    with client.get_monitor_socket(outcomes) as monitor, client:
        client.connect(endpoint)
        assert monitor.poll(200_000)
        event = int.from_bytes(monitor.recv_multipart()[0][:2], "little")
        client.disable_monitor()
    return event == zmq.EVENT_HANDSHAKE_SUCCEEDED


def test_input_from_other_hosts_needs_keys_or_consent(tmp_path):
    for endpoint in ("tcp://0.0.0.0:9873", "tcp://*:9873"):
        assert "--insecure" in starloop("run", "--inbound", endpoint, status=2).stderr
        Access(insecure=True).check(endpoint)
    with pytest.raises(InputError, match="go together"):
        Access(key=tmp_path / "bus.key_secret").check(None)


def test_a_wrong_key_file_is_named(tmp_path):
    public, secret = write_keys(tmp_path / "pair")
    (junk := tmp_path / "junk").write_text('public-key = "short"')
    cases = [(public, public, "no secret"), (secret, junk, "junk: is not a key file")]
    for key, server_key, text in [*cases, (tmp_path / "absent", public, "absent: ")]:
        with open_socket(zmq.SUB) as client, pytest.raises(InputError, match=text):
            ClientKeys(key, server_key).protect(client)


def test_a_flood_is_limited_and_counted_and_commands_still_arrive():
    with Live("--set", "sensors.st1.external=true") as run:
        run.until("attitude", valid=True)
        listening = psutil.Process(run.process.pid).net_connections()
        assert {connection.laddr.ip for connection in listening} == {"127.0.0.1"}
        for _ in range(20_000):
            run.send("tracker/st1", valid=False)
        assert run.command("stop")["ok"]
        result = run.result()
    limited, taken = result["processes"]["launcher"]["limited"], result["sensors"]["st1"]["samples"]
    assert limited + taken == 20_000
    assert limited > 0 and taken <= 1000 * (result["wall_s"] + 2)
    assert "process_died" not in result["events"]
