"""How a server is configured: flags, then ``SKETCHD_*`` variables, then these defaults."""

import os
from pathlib import Path
from typing import Literal

from pydantic import Field, FilePath, SecretStr
from pydantic_settings import BaseSettings, SettingsConfigDict

from sketch_core.spec import ByteCount
from sketchd.limits import GIB, MIB, Limits


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="SKETCHD_", env_nested_delimiter="__", env_ignore_empty=True)

    host: str = "127.0.0.1"
    port: int = Field(8080, ge=0, le=65535)
    grpc_port: int = Field(50051, ge=0, le=65535)
    data_dir: Path = Path("sketchd-data")
    workers: int = Field(default_factory=lambda: min(os.cpu_count() or 1, 8), ge=1, le=1024)
    redis_url: str | None = Field(None, repr=False)
    dask_scheduler: str | None = None
    demo: bool = False
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    keys_file: Path | None = None
    admin_key: SecretStr | None = Field(None, min_length=16, description="An admin key besides those of the file.")
    create_admin_key: bool = Field(False, description="If there are no keys yet, make an admin key and print it.")
    allow_keyless: bool = False
    tls_cert: FilePath | None = None
    tls_key: FilePath | None = None

    worker_bytes: ByteCount = Field(4 * GIB, description="Past this, a worker drops its least recently used sketches.")
    idle_seconds: float = Field(600, gt=0, description="A sketch unused for this long leaves memory.")
    cache_bytes: ByteCount = Field(256 * MIB, description="Answers kept for repeated queries.")
    limits: Limits = Limits()

    @property
    def keys_path(self) -> Path:
        return self.keys_file or self.data_dir / "keys.json"
