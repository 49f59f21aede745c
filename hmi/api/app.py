"""Puts the routes together, behind the guards, and gives every error one shape."""

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp

from attestation.errors import BadInput, Refused, UserError, printable
from hmi.api import entrance, lab, maintain, operate, records
from hmi.api.common import Parts, Problem
from hmi.guards import Guard, Rejected


def create_app(parts: Parts) -> ASGIApp:
    app = FastAPI(
        title="hbw",
        summary="The high-bay warehouse",
        version="1",
        openapi_url="/api/openapi.json",
        # FastAPI's own pages load their code from the internet.
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
        responses={
            "4XX": {"model": Problem, "description": "Not allowed, bad input (422) or refused (409)."},
            503: {"model": Problem, "description": "The attestor, driver or simulator does not answer."},
        },
    )
    app.state.parts = parts
    for router in (operate.router, maintain.router, records.router, entrance.router, entrance.page):
        app.include_router(router)
    if parts.console.lab:
        app.include_router(lab.router)
    for kind in (Rejected, UserError, RequestValidationError, HTTPException):
        app.add_exception_handler(kind, _explain)
    return Guard(app, parts.settings)


async def _explain(request: Request, error: Exception) -> Response:
    match error:
        case Rejected():
            return error.response
        case HTTPException():
            message = f"{error.detail.lower()}; /api/openapi.json describes the API"
            return JSONResponse({"error": message}, error.status_code, error.headers)
        case RequestValidationError():
            status, message = 422, _first_mistake(request, error)
        case _:
            status = 422 if isinstance(error, BadInput) else 409 if isinstance(error, Refused) else 503
            message = str(error)
    return JSONResponse({"error": message}, status)


def _first_mistake(request: Request, error: RequestValidationError) -> str:
    first = error.errors()[0]
    if first["type"] == "json_invalid":
        return "the body is not valid JSON"
    if first["loc"] == ("body",) and "json" not in request.headers.get("content-type", ""):
        return "send a JSON body, with Content-Type: application/json"
    where = ".".join(map(str, first["loc"][1:] or first["loc"]))
    return f"{printable(where, 80)}: {printable(first['msg'].removeprefix('Value error, '))}"
