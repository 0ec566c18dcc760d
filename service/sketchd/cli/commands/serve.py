"""`sketchd serve`."""

from pathlib import Path
from typing import Annotated

import typer

from sketchd.cli.arguments.options import given


def serve(
    host: Annotated[str | None, typer.Option(help="The address to listen on. Default: 127.0.0.1.")] = None,
    port: Annotated[int | None, typer.Option(help="The REST port. Default: 8080.")] = None,
    grpc_port: Annotated[int | None, typer.Option(help="The gRPC port. Default: 50051.")] = None,
    data_dir: Annotated[Path | None, typer.Option(help="Where data is kept. Default: ./sketchd-data.")] = None,
    workers: Annotated[int | None, typer.Option(help="Worker processes. Default: one a core, up to 8.")] = None,
    memory: Annotated[str | None, typer.Option(help="The server's budget. Default: 80% of what it may use.")] = None,
    redis_url: Annotated[
        str | None, typer.Option(help="Your own Redis, cluster or Sentinels. Default: bundled.")
    ] = None,
    replicas: Annotated[int | None, typer.Option(help="Answer a write once so many Redis replicas have it.")] = None,
    root_path: Annotated[str | None, typer.Option(help="A sub-path that a proxy leaves in place, such as /a.")] = None,
    dask_scheduler: Annotated[str | None, typer.Option(help="Run the workers on this Dask cluster.")] = None,
    keys_file: Annotated[Path | None, typer.Option(help="Default: keys.json in the data folder.")] = None,
    create_admin_key: Annotated[
        bool | None, typer.Option("--create-admin-key", help="If there are no keys yet, make one and print it.")
    ] = None,
    allow_keyless: Annotated[
        bool | None, typer.Option("--allow-keyless", help="Listen beyond loopback although there are no keys.")
    ] = None,
    tls_cert: Annotated[Path | None, typer.Option(help="A PEM certificate chain, for both ports.")] = None,
    tls_key: Annotated[Path | None, typer.Option(help="Its PEM private key.")] = None,
    log_level: Annotated[str | None, typer.Option(help="debug logs every request. Default: info.")] = None,
    demo: Annotated[bool | None, typer.Option("--demo/--no-demo", help="Feed a demo tenant generated streams.")] = None,
) -> None:
    """Run the service.

    Each option can also be set in the environment: --grpc-port is SKETCHD_GRPC_PORT, and so on.

    \b
    sketchd serve --demo
    sketchd serve --port 9000 --redis-url redis://127.0.0.1:6379
    """
    from pydantic import ValidationError
    from pydantic_settings import SettingsError

    from sketchd.settings import Settings

    flags = given(
        host=host, port=port, grpc_port=grpc_port, data_dir=data_dir, workers=workers, redis_url=redis_url, demo=demo
    )
    flags |= given(keys_file=keys_file, create_admin_key=create_admin_key, allow_keyless=allow_keyless)
    flags |= given(dask_scheduler=dask_scheduler, tls_cert=tls_cert, tls_key=tls_key, log_level=log_level)
    flags |= given(memory=memory, replicas=replicas, root_path=root_path)
    try:
        settings = Settings(**flags)
    except SettingsError as error:
        raise typer.BadParameter(str(error), param_hint="a SKETCHD_* variable") from None
    except ValidationError as error:
        fault = error.errors()[0]
        name = "__".join(map(str, fault["loc"]))
        place = f"--{name.replace('_', '-')}" if name in flags else f"SKETCHD_{name.upper()}"
        raise typer.BadParameter(fault["msg"].removeprefix("Value error, "), param_hint=place) from None

    from sketchd import server

    server.serve(settings)
