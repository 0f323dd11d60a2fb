"""The review page's server. It listens on 127.0.0.1 alone, and every request needs its token."""

import logging
import secrets
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import waitress
from flask import Flask, Response, g, jsonify, render_template, request

from facerec.library import decisions, pairs
from facerec.library.index import Db, Index
from facerec.library.review import cards
from facerec.library.review.session import Session
from facerec.library.scan.tags import tag_box
from imaging.errors import EXPECTED, InputError, explain

_HOST = "127.0.0.1"
_THREADS = 6  # as many connections as a browser opens
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self' 'nonce-{nonce}';"
    " style-src 'self'; img-src 'self' data:;"
    " connect-src 'self'; frame-ancestors 'none'; form-action 'none'",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",  # so that no face is left in the browser's cache
}
_FACE = f"<int(max={2**63 - 1}):face>"
_MAX_PAIRS = 200
# Each takes the body of its request.
_DECISIONS: dict[str, Callable[[Db, Any], str]] = {
    "name": lambda db, x: decisions.name(db, x.get("old"), x.get("new")),
    "assign": lambda db, x: decisions.assign(
        db, _numbers(x.get("faces")), x.get("to"), bool(x.get("reject")), bool(x.get("ignore"))
    ),
    "apart": lambda db, x: decisions.keep_apart(db, x.get("first"), x.get("second")),
    "split": lambda db, x: pairs.split(db, x.get("name")),
    "hide": lambda db, x: decisions.hide(db, x.get("name"), not x.get("undo")),
}


class Server(NamedTuple):
    address: str  # of the page, with its token
    run: Callable[[], None]  # serves until Ctrl-C


@contextmanager
def review_server(path: Path, port: int, n_jobs: int | None) -> Iterator[Server]:
    """Port 0 takes any that is free."""
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)  # a grid of faces always queues
    Index.open(path).close()
    token = secrets.token_urlsafe(24)
    with closing(Session(path, n_jobs)) as session:
        app = _application(session, token)
        try:
            server = waitress.create_server(app, host=_HOST, port=port, threads=_THREADS)
        except OSError as error:
            raise InputError(f"port {port}: {error.strerror}; choose another with --port") from None
        host = f"{_HOST}:{server.effective_port}"
        app.config["OWN_HOST"] = host.removesuffix(":80")  # browsers leave that port out
        with closing(server):
            yield Server(f"http://{host}/?token={token}", server.run)


def _application(session: Session, token: str) -> Flask:
    app = Flask(__name__, template_folder="static")
    nonce = secrets.token_urlsafe(16)  # for the one inline script, which gives the others the token

    @app.before_request
    def refuse_strangers() -> tuple[str, int] | None:
        """A web page elsewhere could reach this port under a name of its own, by DNS rebinding."""
        has_token = secrets.compare_digest(request.args.get("token", "").encode(), token.encode())
        if not has_token or request.headers.get("Host") != app.config["OWN_HOST"]:
            return "Open the address that `facerec library review` printed.", 403
        return None

    @app.after_request
    def add_headers(response: Response) -> Response:
        response.headers.update({key: value.format(nonce=nonce) for key, value in _HEADERS.items()})
        return response

    @app.teardown_request
    def close_index(_: object) -> None:
        if "index" in g:
            g.index.close()

    def index() -> Index:
        g.index = Index(session.path)
        return g.index

    for kind in EXPECTED:
        app.register_error_handler(kind, lambda error: (jsonify(error=explain(error)), 400))

    @app.get("/")
    def page() -> str:
        return render_template("index.html", token=token, nonce=nonce)

    @app.get("/api/status")
    def status() -> Any:
        return session.status()

    @app.get("/api/overview")
    def overview() -> Any:
        status = session.status()  # first, so that a change during the reading is seen later
        with index().reading() as db:
            return status | cards.overview(db)

    @app.get("/api/faces")
    def faces() -> Any:
        asked, limit = request.args, max(request.args.get("limit", 1, int), 1)
        with index().reading() as db:
            return cards.faces_of(db, asked["view"], asked.get("name", ""), min(limit, 10**6))

    @app.get(f"/api/faces/{_FACE}")
    def details(face: int) -> Any:
        return cards.details_of(index(), face)

    @app.get(f"/faces/{_FACE}/thumbnail")
    def thumbnail(face: int) -> Response:
        return Response(cards.thumbnail_of(index(), face), mimetype="image/jpeg")

    @app.get(f"/faces/{_FACE}/photo")
    def photo(face: int) -> Response:
        return Response(cards.photo_of(index(), face), mimetype="image/jpeg")

    @app.get("/api/merges")
    def merges() -> Any:
        with index().reading() as db:
            return pairs.likely_merges(db)[:_MAX_PAIRS]

    @app.post("/api/undo")
    def undo() -> Any:
        return {"done": session.undo()}

    @app.post("/api/tag")
    def tag() -> Any:
        body = _body()
        (face,), box = _numbers([body.get("beside")]), _numbers(body.get("box"))
        photo = cards.file_of(index(), face)[0]
        return {"done": session.decide(lambda db: tag_box(db, photo, body.get("name", ""), box))}

    @app.post(f"/api/<any({', '.join(_DECISIONS)}):kind>")
    def decide(kind: str) -> Any:
        body = _body()
        return {"done": session.decide(lambda db: _DECISIONS[kind](db, body))}

    return app


def _body() -> dict[str, Any]:
    if not isinstance(body := request.get_json(silent=True), dict):
        raise InputError("the request must be a JSON object")
    return body


def _numbers(values: object) -> list[int]:
    if not (isinstance(values, list) and all(type(x) is int and abs(x) < 2**63 for x in values)):
        raise InputError("faces and boxes must be given as whole numbers")
    return values
