"""Commands that serve the console, and pages of it in headless Chromium."""

import contextlib
import shutil
import subprocess
import time
import urllib.request
from dataclasses import dataclass, field

from harness import STARLOOP, free_endpoint, free_port, missing
from playwright.sync_api import Error, expect, sync_playwright

PATIENCE_S = 120
HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))
expect.set_options(timeout=PATIENCE_S * 1000)


def until(test):
    """The first true result of `test`."""
    deadline = time.monotonic() + PATIENCE_S
    while not (result := test()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.1)
    return result


@dataclass
class Site:
    """Free ports for one bus and one console."""

    telemetry: str = field(default_factory=free_endpoint)
    inbound: str = field(default_factory=free_endpoint)
    port: int = field(default_factory=free_port)

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}/"

    @contextlib.contextmanager
    def start(self, *args):
        """Run a command on these ports; if it serves the console, wait until that answers."""
        serves = args[0] == "display" or "--display" in args
        ports = ["--telemetry", self.telemetry, "--inbound", self.inbound]
        command = [*STARLOOP, *args, *ports, *(["--port", self.port] if serves else [])]
        with subprocess.Popen(map(str, command), stdout=subprocess.PIPE, text=True) as process:
            try:
                until(lambda: not serves or self.answers() or process.poll() is not None)
                assert process.poll() is None
                yield process
                process.terminate()
                assert process.wait(PATIENCE_S) == 0
            finally:
                process.kill()

    def answers(self):
        with contextlib.suppress(OSError), HTTP.open(self.url, timeout=PATIENCE_S):
            return True
        return False


@contextlib.contextmanager
def chromium():
    """The system's Chromium, or else Playwright's own."""
    with sync_playwright() as playwright:
        path = shutil.which("chromium") or shutil.which("google-chrome")
        try:
            browser = playwright.chromium.launch(executable_path=path)
        except Error as error:
            print(error)  # shown if this fails, as it does in CI
            missing("Chromium did not start: run `playwright install --with-deps chromium`")
        with browser:
            yield browser


@contextlib.contextmanager
def visit(browser, url, size=(1280, 720), excused=None):
    """A page that must log no error, but for the `excused` one, and ask no other host."""
    errors, requests = [], []
    with browser.new_context(viewport={"width": size[0], "height": size[1]}) as context:
        context.set_default_timeout(PATIENCE_S * 1000)
        page = context.new_page()
        page.on("console", lambda entry: entry.type == "error" and errors.append(entry.text))
        page.on("pageerror", lambda error: errors.append(error.stack))
        page.on("request", lambda request: requests.append(request.url))
        page.on("websocket", lambda socket: requests.append(socket.url))
        page.goto(url)
        yield page
    assert [error for error in errors if not (excused and excused in error)] == []
    assert {request.split("/")[2] for request in requests} == {url.split("/")[2]}
