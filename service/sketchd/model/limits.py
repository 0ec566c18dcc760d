"""What one request and one tenant may ask for."""

from pydantic import BaseModel, ConfigDict, Field

from sketch_core.spec import ByteCount
from sketchd.errors import TooLarge

MIB, GIB = 2**20, 2**30
# Keys and marks are stored in receipts, and so are kept short.
MAX_KEY_BYTES = 255
MAX_MARK_BYTES = 1024


class Limits(BaseModel):
    """Reported by ``GET /v1/info``. Set one with, for example, ``SKETCHD_LIMITS__BODY_BYTES=1GiB``."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    body_bytes: ByteCount = Field(256 * MIB, description="A request body, also after decompression.")
    json_bytes: ByteCount = Field(64 * MIB, description="A JSON body, which takes many times its size to parse.")
    message_bytes: ByteCount = Field(64 * MIB, le=GIB, description="A gRPC message.")
    spec_bytes: ByteCount = Field(16 * MIB, description="A spec, as JSON.")
    batch_bytes: ByteCount = Field(1 * GIB, description="A batch once decoded, at eight bytes a value.")
    answer_bytes: ByteCount = Field(256 * MIB, description="One answer: its names, and eight bytes for a value.")
    factor_bytes: ByteCount = Field(1 * GIB, description="The factors behind one answer, however few of them it gives.")
    sketch_bytes: ByteCount = Field(3 * GIB, description="The most memory that one spec may ask for.")
    queue_bytes: ByteCount = Field(1 * GIB, description="Requests waiting in one front end. A tenant gets half.")
    label_bytes: ByteCount = Field(512 * MIB, description="One sketch's row and column names, at 64 bytes more each.")
    tenant_bytes: ByteCount = Field(
        384 * GIB, description="The memory that a tenant's specs may ask for, with its names, operators and receipts."
    )
    sketches_per_tenant: int = Field(100_000, ge=1)
    operators_per_tenant: int = Field(64, ge=0)
    query_work: float = Field(2e11, gt=0, description="A sketch's bytes / 8, times the vectors that a query asks for.")
    requests_per_second: float = Field(20_000, gt=0, description="For each tenant; a streamed batch counts as one.")
    training_seconds: float = Field(3600, gt=0)

    @property
    def snapshot_bytes(self) -> int:
        """An imported or merged snapshot: as large as any that can be exported."""
        return max(self.body_bytes, self.sketch_bytes + self.label_bytes + self.spec_bytes)

    def require(self, limit: str, size: int, place: str) -> None:
        allowed = getattr(self, limit)
        if size > allowed:
            raise TooLarge(f"{size:,} bytes is past the limit of {allowed:,} ({limit})", place)
