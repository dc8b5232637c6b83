"""Serves the live page. It only shows: no request can reach a node."""

import contextlib
import ipaddress
import math
import secrets
import socket
import time
from collections.abc import AsyncIterator

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from ..configs.designs.design_file import Design
from ..configs.errors import InputError
from ..configs.hardware.credentials import Credentials
from ..configs.microgrid.grid import Grid
from ..protocol.messages import Status
from .bench_state import SILENT, BenchState, healing_lines, running_spread
from .grid_diagram import draw
from .history import WINDOW, History
from .pages import STATIC, colours_of, render
from .telemetry import listener

__all__ = ["serve_monitor"]

_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src data:; frame-ancestors 'none'",
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
}


@contextlib.asynccontextmanager
async def serve_monitor(
    grid: Grid,
    design: Design | None = None,
    credentials: Credentials | None = None,
    *,
    host: str = "127.0.0.1",
    port: int = 0,
) -> AsyncIterator[str]:
    """Serve the page meanwhile, fed from `grid.broker`, which may come and go. Yields its URL."""
    page = _Page(grid, design, credentials or Credentials(), host)
    application = web.Application(middlewares=[page.guard])
    application.router.add_get("/", page.whole)
    application.router.add_get("/update", page.update)
    application.router.add_static("/static", STATIC)
    runner = web.AppRunner(application, access_log=None, shutdown_timeout=0.5)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except (OSError, UnicodeError) as error:
            raise InputError(
                f"the monitor cannot listen on {host}:{port} ({error}). Choose another address "
                "or port."
            ) from None
        address, port = runner.addresses[0][:2]
        if ipaddress.ip_address(address).is_unspecified:
            address = "localhost"
        async with page.link.kept():
            yield f"http://{f'[{address}]' if ':' in address else address}:{port}/"
    finally:
        await runner.cleanup()


class _Page:
    def __init__(
        self, grid: Grid, design: Design | None, credentials: Credentials, host: str
    ) -> None:
        self._bench = bench = BenchState(grid, design)
        self._history = {dg.name: History(dg, bench.stale_after) for dg in grid.generators}
        self._drawing, self._colours = draw(grid), colours_of(grid.names)
        self._started, self._session = time.monotonic(), secrets.token_hex(8)
        machine = socket.gethostname().lower()
        self._hosts = {"localhost", host.lower(), machine, f"{machine}.local"}
        self.link = listener(grid, credentials, self._hear)

    @web.middleware
    async def guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Refuses other sites' pages, even when their name has been pointed at this machine."""
        own_origin = f"http://{request.host}"
        if not self._is_own(request) or request.headers.get("Origin", own_origin) != own_origin:
            raise web.HTTPForbidden(text="Open the monitor by the address that it printed.")
        response = await handler(request)
        response.headers.update(_HEADERS)
        return response

    async def whole(self, _request: web.Request) -> web.Response:
        setup = {"session": self._session, "window": WINDOW, "generators": [*self._colours.items()]}
        text = render(
            "monitor.html",
            grid=self._bench.grid,
            colours=self._colours,
            setup=setup,
            panel=self._panel(self._now()),
        )
        return web.Response(text=text, content_type="text/html")

    async def update(self, request: web.Request) -> web.Response:
        try:
            since = float(request.query.get("since", -math.inf))
        except ValueError:
            raise web.HTTPBadRequest(text="since must be a number of seconds.") from None
        now = self._now()
        update = {
            "session": self._session,
            "now": now,
            "panel": self._panel(now),
            "points": [history.since(since) for history in self._history.values()],
        }
        return web.Response(body=msgspec.json.encode(update), content_type="application/json")

    def _now(self) -> float:
        return time.monotonic() - self._started

    def _hear(self, name: str, status: Status) -> None:
        now = self._now()
        if self._bench.hear(name, status, now):
            self._history[name].add(status, now)

    def _panel(self, now: float) -> str:
        nodes = self._bench.nodes(now)
        return render(
            "panel.html",
            grid=self._bench.grid,
            connected=self.link.connected.is_set(),
            nodes=nodes,
            heard=[node for node in nodes if node.state != SILENT],
            spread=running_spread(nodes),
            links=self._bench.links(now),
            healing=healing_lines(nodes),
            drawing=self._drawing,
            colours=self._colours,
        )

    def _is_own(self, request: web.Request) -> bool:
        try:
            name = request.url.host or ""
            return name.lower() in self._hosts or bool(ipaddress.ip_address(name))
        except ValueError:
            return False
