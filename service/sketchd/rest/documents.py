"""Pieces of the OpenAPI document. Workers decode the bodies, so FastAPI cannot infer their schemas."""

from typing import Any

from fastapi import FastAPI
from pydantic.json_schema import models_json_schema

import sketch_core as sc
from sketchd.codecs.values import JSON, NPZ
from sketchd.rest.problems import PROBLEM
from sketchd.rest.schemas import Schema


def list_of(item: Schema) -> Schema:
    return {"type": "array", "items": item}


def mapping_of(value: Schema) -> Schema:
    return {"type": "object", "additionalProperties": value}


def optional(schema: Schema) -> Schema:
    return {"anyOf": [schema, {"type": "null"}]}


def record(*required: str, **properties: Schema) -> Schema:
    return {"type": "object", "properties": properties, "required": list(required)}


def reference(name: str) -> Schema:
    return {"$ref": f"#/components/schemas/{name}"}


NUMBER = {"type": "number"}
TEXT = {"type": "string"}
FLAG = {"type": "boolean"}
COUNT = {"type": "integer", "minimum": 0}
VECTOR, INDICES = list_of(NUMBER), list_of(COUNT)
MATRIX, NAMES = list_of(VECTOR), list_of(TEXT)
ID = {"anyOf": [TEXT, {"type": "integer"}]}
IDS = list_of(ID)
BINARY = {"schema": {"type": "string", "format": "binary"}}
TRANSFORM = {"anyOf": [TEXT, {"type": "object"}], "description": "A transform; the spec's by default."}
ROWS = {
    "anyOf": [
        MATRIX,
        list_of(record("indices", "values", indices=INDICES, values=VECTOR)),
        record("indptr", "indices", "data", indptr=INDICES, indices=INDICES, data=VECTOR),
    ]
}
INFO = record(
    "name",
    "spec",
    "version",
    "bytes",
    name=TEXT,
    spec={"type": "object"},
    version=COUNT,
    rows=COUNT,
    updates=COUNT,
    alarms=COUNT,
    incidents=COUNT,
    open_incidents=COUNT,
    late_rows=COUNT,
    misdated_rows=COUNT,
    clock=optional(NUMBER),
    roles=NAMES,
    shape=INDICES,
    bytes=COUNT,
    exact=optional(FLAG),
    relative_error=NUMBER,
    exact_memory=COUNT,
    created=TEXT,
    updated=TEXT,
)
INFO_EXAMPLE = {"name": "telemetry", "spec": {"kind": "covariance", "dim": 3}, "version": 1, "rows": 2, "bytes": 72}
IDEMPOTENCY_KEY = {
    "name": "Idempotency-Key",
    "in": "header",
    "description": "A repeat with the same key gets the first answer and changes nothing.",
    "schema": {"type": "string", "minLength": 1, "maxLength": 255},
}
PRODUCER = [
    {"name": f"Sketchd-{name}", "in": "header", "description": description, "schema": schema}
    for name, description, schema in [
        ("Producer", "In place of a key: a writer's id, whose batches are numbered.", TEXT),
        ("Sequence", "This batch's number, from 1 and without gaps. One that has been stored is dropped.", COUNT),
        ("Mark", "Any note of where the producer stands, which `receipts` gives back.", TEXT),
    ]
]
_PROBLEM = {
    "content": {
        PROBLEM: {
            "schema": record("title", "status", "detail", title=TEXT, status=COUNT, detail=TEXT, place=optional(TEXT)),
            "example": {"title": "Invalid input", "status": 422, "detail": "rows[1][2]: must be finite, not nan"},
        }
    }
}
PROBLEMS: dict[int | str, Schema] = {
    "4XX": {"description": "Refused; nothing changed.", **_PROBLEM},
    "5XX": {"description": "Failed. Send a write again with the same Idempotency-Key.", **_PROBLEM},
}
NOT_MODIFIED: dict[int | str, Schema] = {304: {"description": "The sketch has not changed since this ETag."}}


def takes(schema: Schema, examples: dict[str, Any], *binary_types: str) -> Schema:
    """A request body: JSON with these named examples, or one of the binary types."""
    as_json = {"schema": schema, "examples": {name: {"value": value} for name, value in examples.items()}}
    return {"requestBody": {"required": True, "content": {JSON: as_json, **dict.fromkeys(binary_types, BINARY)}}}


def gives(description: str, schema: Schema, example: Any, *binary_types: str) -> Schema:
    content = {JSON: {"schema": schema, "example": example}, **dict.fromkeys(binary_types, BINARY)}
    return {"description": description, "content": content}


def answers(example: dict[str, Any], **properties: Schema) -> dict[int | str, Schema]:
    schema = record("version", version=COUNT, **{"clock": NUMBER} | properties)
    return {200: gives(f"The answer; in binary with `Accept: {NPZ}`.", schema, example | {"version": 1}, NPZ)}


ACCEPTED: dict[int | str, Schema] = {
    200: gives(
        "Durable.",
        record("accepted", "version", accepted=COUNT, version=COUNT, warning=TEXT),
        {"accepted": 2, "version": 1},
    )
}


def add_spec_schemas(app: FastAPI) -> None:
    """Describe each registered kind's spec, when the document is first asked for: that imports the kinds."""
    generate = app.openapi

    def with_specs() -> Schema:
        if app.openapi_schema is not None:
            return app.openapi_schema
        document = generate()
        kinds = {kind: sc.registry.sketch_type(kind) for kind in sc.KINDS}
        specs, definitions = models_json_schema(
            [(kind.spec_type, "validation") for kind in kinds.values()], ref_template=reference("{model}")["$ref"]
        )
        schemas = document.setdefault("components", {}).setdefault("schemas", {})
        schemas |= definitions["$defs"] | {"Spec": {"anyOf": list(specs.values())}}
        document["components"]["securitySchemes"] = {"key": {"type": "http", "scheme": "bearer"}}
        document["security"] = [{"key": []}, {}]
        create = document["paths"]["/v1/tenants/{tenant}/sketches/{name}"]["put"]
        create |= takes(reference("Spec"), {name: kind.example_specs(3, 3)[0] for name, kind in kinds.items()})
        return document

    app.openapi = with_specs  # type: ignore[method-assign]
