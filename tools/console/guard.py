"""Who may read the console, and who may command through it."""

import ipaddress
import secrets
import socket
from collections.abc import Iterable
from urllib.parse import urlsplit

from starloop.bus.sockets import is_loopback


class Guard:
    """The rules for a server that listens on `host`. Off loopback there is always a token."""

    def __init__(
        self, host: str = "127.0.0.1", names: Iterable[str] = (), token: bool = False
    ) -> None:
        self.host = host
        self._local = is_loopback(f"tcp://{host}:0")
        self.token = secrets.token_urlsafe(18) if token or not self._local else None
        own = () if self._local else (host, socket.gethostname())
        self._names = {name.lower() for name in ("localhost", *own, *names)}

    def url(self, port: int) -> str:
        """The operator's address. A browser keeps what follows the # out of its requests."""
        host = socket.gethostname() if self.host in ("0.0.0.0", "::", "") else self.host
        host = f"[{host}]" if ":" in host else host
        return f"http://{host}:{port}/" + (f"#token={self.token}" if self.token else "")

    def refusal(self, hosts: list[str], origins: list[str]) -> str | None:
        """Why a request with these Host and Origin headers gets nothing, or None if it may pass."""
        if len(hosts) != 1 or not self._is_own(hosts[0]):
            return "this console does not go by that name; see --allow-host"
        own = [f"{scheme}://{hosts[0].lower()}" for scheme in ("http", "https")]
        if any(origin.lower() not in own for origin in origins):
            return "a page from another origin may not use this console"
        return None

    def may_command(self, token: object) -> bool:
        if self.token is None:
            return True
        return type(token) is str and token.isascii() and secrets.compare_digest(token, self.token)

    def _is_own(self, host: str) -> bool:
        # Anyone can point a name of theirs at this machine (DNS rebinding), but not an address.
        try:
            name = urlsplit(f"//{host}").hostname or ""
            return name in self._names or ipaddress.ip_address(name).is_loopback or not self._local
        except ValueError:
            return False
