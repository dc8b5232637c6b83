import shutil

import pytest
from msgspec.structs import replace
from paho.mqtt import client as paho

from gridloop.configs.hardware.wiring import Broker
from gridloop.testbed.broker import HOST, LocalBroker
from support.telemetry import Nodes, chain

CHROMIUM_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture
def page():
    """A page in headless Chromium. A script error, a dialog or a request elsewhere fails."""
    from playwright.sync_api import sync_playwright

    troubles = []

    def on_request(request):
        if not request.url.startswith(("file:", "data:", f"http://{HOST}:")):
            troubles.append(request.url)

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=CHROMIUM_FLAGS
        )
        page = browser.new_page()
        page.set_default_timeout(60_000)
        # Older releases of Playwright take no built-in method as a handler.
        page.on("pageerror", lambda error: troubles.append(error))
        page.on("dialog", lambda dialog: troubles.append(dialog))
        page.on("request", on_request)
        yield page
        browser.close()
    assert not troubles


@pytest.fixture
def broker():
    broker = LocalBroker()
    broker.start()
    yield broker
    broker.stop()


@pytest.fixture
def nodes(broker, tmp_path, request):
    """Talking nodes of `chain()`, or of the grid that is given as an indirect parameter."""
    grid = replace(getattr(request, "param", chain()), broker=Broker(HOST, broker.port))
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.connect(HOST, broker.port)
    client.loop_start()
    with Nodes(grid, client, tmp_path) as nodes:
        yield nodes
    client.disconnect()
    client.loop_stop()
