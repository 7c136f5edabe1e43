"""Who may talk to a bus: CURVE key files, and an allow-list of clients."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Final

import zmq
from zmq.auth.certs import load_certificate
from zmq.utils import z85

from starloop.bus import sockets
from starloop.bus.errors import InputError
from starloop.bus.output import Drafts, check_output, note_input

PUBLIC_SUFFIX, SECRET_SUFFIX = ".key", ".key_secret"
_ZAP_ENDPOINT: Final = "inproc://zeromq.zap.01"


def write_keys(stem: Path, force: bool = False) -> tuple[Path, Path]:
    """Write a new pair as ZeroMQ certificates: STEM.key to hand out, STEM.key_secret to keep."""
    paths = Path(f"{stem}{PUBLIC_SUFFIX}"), Path(f"{stem}{SECRET_SUFFIX}")
    for path in paths:
        check_output(path, force)
    public, secret = (key.decode() for key in zmq.curve_keypair())
    text = f'curve\n    public-key = "{public}"\n'
    contents = (text, 0o644), (f'{text}    secret-key = "{secret}"\n', 0o600)
    with Drafts() as drafts:
        for path, (content, mode) in zip(paths, contents, strict=True):
            drafts.of(path, mode).write_text(content, "ascii")
    return paths


def _read(path: Path) -> tuple[bytes, bytes | None]:
    note_input(path)
    try:
        public, secret = load_certificate(path)
        if any(len(z85.decode(key)) != 32 for key in filter(None, (public, secret))) or not public:
            raise ValueError
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or 'no such file'}") from error
    except Exception as error:  # z85 raises what it happens to meet
        raise InputError(f"{path}: is not a key file; `starloop keygen` makes them") from error
    return public, secret


def _read_pair(path: Path) -> tuple[bytes, bytes]:
    public, secret = _read(path)
    if not secret:
        raise InputError(f"{path}: holds no secret key; give the {SECRET_SUFFIX} file")
    return public, secret


@dataclass(frozen=True)
class ClientKeys:
    """A client's own secret key file, and the public one of the bus. Neither: no encryption."""

    key: Path | None = None
    server_key: Path | None = None

    def protect(self, socket: sockets.Socket) -> None:
        """Call before connecting."""
        if self.key and self.server_key:
            socket.curve_publickey, socket.curve_secretkey = _read_pair(self.key)
            socket.curve_serverkey = _read(self.server_key)[0]
        elif self.key or self.server_key:
            raise InputError("--key and --server-key go together")


@dataclass(frozen=True)
class Access:
    """The bus's secret key file, and the files or folders that hold its clients' public keys."""

    key: Path | None = None
    allow: tuple[Path, ...] = ()
    insecure: bool = False

    def check(self, inbound: str | None) -> None:
        if bool(self.key) != bool(self.allow):
            raise InputError("--key and --allow go together: without a list, any key would do")
        if inbound and not (sockets.is_loopback(inbound) or self.key or self.insecure):
            raise InputError(
                f"--inbound {inbound}: other hosts could send data and commands; give --key and "
                "--allow (see `starloop keygen`), or --insecure"
            )


class Authenticator:
    """Answers ZeroMQ's questions about clients. Call `answer` when `socket` is readable."""

    def __init__(self, key: Path, allow: Iterable[Path]) -> None:
        self._public, self._secret = _read_pair(key)
        self._allowed: set[bytes] = set()
        for entry in allow:
            files = sorted(entry.glob(f"*{PUBLIC_SUFFIX}")) if entry.is_dir() else [entry]
            if not files:
                raise InputError(f"{entry}: holds no {PUBLIC_SUFFIX} files")
            self._allowed |= {z85.decode(_read(path)[0]) for path in files}
        self.socket = sockets.open_socket(zmq.REP)
        self.socket.bind(_ZAP_ENDPOINT)

    def protect(self, socket: sockets.Socket) -> None:
        """Addresses that the socket binds from now on admit only the listed clients."""
        socket.curve_publickey, socket.curve_secretkey = self._public, self._secret
        socket.curve_server = True
        socket.zap_domain = b"starloop"

    def answer(self) -> str | None:
        """Admit or refuse one client (ZeroMQ RFC 27). Returns the address of a refused one."""
        version, request, _, address, _, mechanism, *keys = self.socket.recv_multipart()
        admitted = mechanism == b"CURVE" and keys[0] in self._allowed
        status = [b"200", b"OK"] if admitted else [b"400", b"unlisted key"]
        self.socket.send_multipart([version, request, *status, b"", b""])
        return None if admitted else address.decode(errors="replace")
