"""How a server is configured: flags, then ``SKETCHD_*`` variables, then these defaults."""

from pathlib import Path
from typing import Any, Literal

from pydantic import Field, FilePath, SecretStr, ValidationInfo, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from sketch_core.spec import ByteCount
from sketchd.model.limits import MIB, Limits
from sketchd.runtime import machine


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="SKETCHD_", env_nested_delimiter="__", env_ignore_empty=True)

    host: str = "127.0.0.1"
    port: int = Field(8080, ge=0, le=65535)
    grpc_port: int = Field(50051, ge=0, le=65535)
    data_dir: Path = Path("sketchd-data")
    workers: int = Field(default_factory=lambda: min(machine.cores(), 8), ge=1, le=1024)
    redis_url: str | None = Field(None, repr=False)
    replicas: int = Field(
        0, ge=0, le=64, description="So many of Redis's replicas must have a write before its answer."
    )
    root_path: str = Field("", pattern=r"^(/[\w.~-]+)*/?$", description="A prefix that a proxy leaves on each path.")
    address_file: Path | None = Field(None, description="Gets the REST address, for `sketchd.runtime.health`.")
    dask_scheduler: str | None = None
    demo: bool = False
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    keys_file: Path | None = None
    admin_key: SecretStr | None = Field(None, min_length=16, description="An admin key besides those of the file.")
    create_admin_key: bool = Field(False, description="If there are no keys yet, make an admin key and print it.")
    allow_keyless: bool = False
    tls_cert: FilePath | None = None
    tls_key: FilePath | None = None

    memory: ByteCount | None = Field(None, description="For all the server's processes. Default: by the machine.")
    worker_bytes: ByteCount | None = Field(None, description="Past this, a worker drops its least recent sketches.")
    idle_seconds: float = Field(600, gt=0, description="A sketch unused for this long leaves memory.")
    cache_bytes: ByteCount = Field(256 * MIB, description="Answers kept for repeated queries.")
    limits: Limits = Limits()

    @field_validator("port", "grpc_port", mode="before")
    @classmethod
    def _without_service_links(cls, value: Any, info: ValidationInfo) -> Any:
        """Kubernetes sets SKETCHD_PORT=tcp://… in every pod beside a Service named sketchd."""
        is_link = isinstance(value, str) and value.startswith(("tcp://", "udp://", "sctp://"))
        return cls.model_fields[str(info.field_name)].default if is_link else value

    @property
    def bundled_folder(self) -> Path | None:
        return self.data_dir.absolute() if self.redis_url is None else None

    @property
    def keys_path(self) -> Path:
        return self.keys_file or self.data_dir / "keys.json"
