"""Real answers against the OpenAPI document: each field that is sent is described, with its type."""

import jsonschema_rs
import numpy as np
import pytest

from tests.support.servers import wait_until

SKETCH = "/v1/tenants/{tenant}/sketches/{name}"
ROWS = [[1, 2, 3], [4, 0, 1]]
CALLS = [
    *[("rows", route, None) for route in ("", "/sketch", "/covariance", "/factors", "/alarms", "/history", "/labels")],
    *[("rows", route, {"rows": ROWS, "k": 1}) for route in ("/project", "/scores")],
    ("rows", "/incidents", None),
    ("rows", "/accept", {"first_row": 1}),
    ("rows", "/reconstruct", {"coordinates": [[1]]}),
    ("rows", "/solve", {"target": 0}),
    *[("cells", route, None) for route in ("", "/factors?rows=ann", "/norms", "/recommend?id=ann", "/similar?id=tea")],
    ("cells", "/recommend", {"history": {"tea": 2}}),
    ("cells", "/recommend_many", {"limit": 1}),
    ("cells", "/forget", {"rows": ["nobody"]}),
    ("cells", "/product", {"b": [1, 1]}),
    ("cells", "/left_product", {"c": [[1, 1]]}),
    ("cells", "/solve", {"b": [1, 1]}),
]


def closed(schema):
    """The same schema, allowing no fields but those that it lists."""
    if isinstance(schema, list):
        return list(map(closed, schema))
    if not isinstance(schema, dict):
        return schema
    ban = {"additionalProperties": False} if schema.get("type") == "object" and "properties" in schema else {}
    return {key: closed(value) for key, value in schema.items()} | ban


@pytest.fixture
def server(local_server):
    return local_server


def test_answers_fit_the_document(server, client, tenant):
    rows = client.create("rows", kind="covariance", dim=3, center=True, standardize=True, monitor={"warm_up": 50})
    rows.push_rows([dict(zip("abc", row, strict=True)) for row in np.random.default_rng(0).standard_cauchy((900, 3))])
    client.create("cells", kind="transformed").push_updates(["ann", "bo"], ["tea", "cake"], [1, 2])
    wait_until(rows.history, 90)
    paths = server.http.get("/openapi.json").json()["paths"]
    asked = [(SKETCH + route, name, body) for name, route, body in CALLS] + [("/v1/info", "", None)]
    for route, name, body in asked:
        method = "post" if body else "get"
        reply = server.http.request(method, route.format(tenant=tenant, name=name), json=body).raise_for_status()
        described = paths[route.partition("?")[0]][method]["responses"]["200"]["content"]["application/json"]
        faults = jsonschema_rs.validator_for(closed(described["schema"])).iter_errors(reply.json())
        assert [fault.message for fault in faults] == [], route
    assert {"missing", "time", "exclude"} < {each["name"] for each in paths[f"{SKETCH}/rows"]["post"]["parameters"]}
