"""The live view's web server. An emulation runs as root, so it refuses all that it can."""

import asyncio
import base64
import hashlib
import hmac
import logging
import secrets
import threading
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from string import Template

from aiohttp import web
from aiohttp.typedefs import Handler

from miniorbit import report
from miniorbit.errors import InputError
from miniorbit.live._visitors import Visitors
from miniorbit.live.actions import read_action
from miniorbit.live.address import Listener
from miniorbit.live.view import Job, LiveView, _NotRunningError
from miniorbit.report.page import fixed_scripts, map_parts

HERE, REPORT = Path(__file__).parent, Path(report.__file__).parent
FILES = [*HERE.glob("*.js"), HERE / "live.css", REPORT / "page.css"]
SHARED_SCRIPTS = ("projection", "map", "plotly")
TYPES = {"": "text/html", ".css": "text/css", ".js": "text/javascript"}
MOST_BODY_BYTES, JOB_PATIENCE_S = 4096, 15
_HOLD_S, _LOOK_EVERY_S = 1, 0.05  # a request for the next state waits, as hidden tabs' timers crawl


class Server:
    """Serves the page from a thread of its own, under a path that is a random token."""

    def __init__(self, view: LiveView, listener: Listener) -> None:
        self._view, self._listener, self._token = view, listener, secrets.token_urlsafe(16)
        self.url = f"{listener.origin}/{self._token}/"
        self._visitors = Visitors()
        scripts = fixed_scripts()
        page = Template((HERE / "page.html").read_text(encoding="utf-8")).substitute(map_parts())
        self._files = {file.name: file.read_bytes() for file in FILES} | {"": page.encode()}
        self._files |= {f"{name}.js": scripts[name].encode() for name in SHARED_SCRIPTS}
        # The page opens the report from memory, under this same policy. So its scripts are listed.
        digests = (base64.b64encode(hashlib.sha256(s.encode()).digest()) for s in scripts.values())
        hashes = " ".join(f"'sha256-{digest.decode()}'" for digest in digests)
        self._headers = {
            "Content-Security-Policy": f"default-src 'none'; script-src 'self' {hashes}; "
            "style-src 'self' 'unsafe-inline'; img-src data: blob:; connect-src 'self'; "
            "frame-ancestors 'none'; base-uri 'none'; form-action 'none'",
            "Cache-Control": "no-store",
            "Referrer-Policy": "same-origin",
            "X-Content-Type-Options": "nosniff",
        }
        self._loop = asyncio.new_event_loop()
        self._loop.set_exception_handler(
            lambda *_: None
        )  # a broken connection is the page's affair
        self._runner = self._loop.run_until_complete(self._start())
        self._thread = threading.Thread(target=self._loop.run_forever, name="live", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Closes all connections, and ends the thread."""
        asyncio.run_coroutine_threadsafe(self._runner.cleanup(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    async def _start(self) -> web.AppRunner:
        @web.middleware
        async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
            return await self._guard(request, handler)

        async def add_headers(_: web.Request, response: web.StreamResponse) -> None:
            response.headers.update(self._headers)

        app = web.Application(middlewares=[guard], client_max_size=MOST_BODY_BYTES)
        app.on_response_prepare.append(add_headers)
        pages: dict[str, Callable[[web.Request], Awaitable[web.StreamResponse]]] = {
            "state": self._state,
            "world": self._world,
            r"{what:satellite|cluster}/{number:[0-9]{1,9}}": self._details,
            "report": self._report,
            "done": partial(self._take_note, self._visitors.dismiss),
            "left": partial(self._take_note, self._visitors.see_off),
            "{name:[^/]*}": self._file,
        }
        app.add_routes([web.post("/{token}/action", self._action)])
        app.add_routes(web.get(f"/{{token}}/{path}", page) for path, page in pages.items())
        silent = logging.Logger("live", logging.CRITICAL)  # or a bad request prints a traceback
        runner = web.AppRunner(app, access_log=None, logger=silent, shutdown_timeout=0.5)
        await runner.setup()
        await web.SockSite(runner, self._listener.socket).start()
        return runner

    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        host, token = request.headers.get("Host", ""), (request.raw_path + "//").split("/")[1]
        reached_at = request.get_extra_info("sockname", ("",))[0]
        if not self._listener.is_own(host, reached_at):
            return web.Response(status=403, text="The request's Host is not this machine.")
        if request.headers.get("Origin", f"http://{host}") != f"http://{host}":
            return web.Response(status=403, text="The request comes from another site.")
        if not hmac.compare_digest(token.encode(errors="replace"), self._token.encode()):
            return web.Response(status=403, text="Open the whole address that miniorbit printed.")
        if request.raw_path == f"/{token}":
            raise web.HTTPFound(f"/{token}/")
        if "page" in request.query:
            self._visitors.hear(request.query["page"])
        try:
            return await handler(request)
        except InputError as error:
            return web.json_response({"error": str(error)}, status=400)

    async def _file(self, request: web.Request) -> web.Response:
        if (name := request.match_info["name"]) not in self._files:
            raise web.HTTPNotFound
        kind = TYPES[Path(name).suffix]
        return web.Response(body=self._files[name], content_type=kind, charset="utf-8")

    async def _state(self, request: web.Request) -> web.Response:
        self._view.note_request()
        if "page" not in request.query:  # all clients that give no name count as one page
            self._visitors.hear("")
        deadline = self._loop.time() + _HOLD_S
        while request.query.get("after") == str(self._view.state[0]):
            if self._loop.time() > deadline:
                return web.Response(status=204)
            await asyncio.sleep(_LOOK_EVERY_S)
        return web.Response(body=self._view.state[1], content_type="application/json")

    async def _world(self, _: web.Request) -> web.Response:
        return web.Response(body=self._view.world, content_type="application/json")

    async def _details(self, request: web.Request) -> web.Response:
        what, number = request.match_info["what"], int(request.match_info["number"])
        try:
            if what == "cluster":
                return await self._answer(lambda scene: scene.details.cluster(number))
            return await self._answer(lambda scene: scene.details.satellite(number))
        except _NotRunningError:  # no fault of the page's, which asks again and again
            return web.Response(status=204)

    async def _action(self, request: web.Request) -> web.Response:
        if request.content_type != "application/json":
            raise web.HTTPUnsupportedMediaType
        return await self._answer(partial(self._view.act, read_action(await request.read())))

    async def _answer(self, job: Job) -> web.Response:
        try:
            answer = asyncio.wrap_future(self._view.submit(job))
            return web.json_response(await asyncio.wait_for(answer, JOB_PATIENCE_S))
        except TimeoutError:
            raise InputError("the run is too busy to answer") from None

    async def _report(self, request: web.Request) -> web.Response:
        if self._view.report is None:
            raise web.HTTPNotFound
        response = web.Response(body=self._view.report.read_bytes(), content_type="text/html")
        await response.prepare(request)
        await response.write_eof()
        if "page" not in request.query:  # a client that gives no name wants nothing further
            self._visitors.dismiss("")
        return response

    async def _take_note(self, note: Callable[[str], None], request: web.Request) -> web.Response:
        note(request.query.get("page", ""))
        return web.Response(status=204)
