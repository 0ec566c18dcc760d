"""Logs as one JSON object a line, so that no user's text can forge a line or a field."""

import json
import logging
import os
from contextvars import ContextVar
from datetime import UTC, datetime

request_id: ContextVar[str | None] = ContextVar("request_id", default=None)


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "pid": record.process,
            "message": record.getMessage(),
            "request_id": request_id.get(),
            "exception": record.exc_info and self.formatException(record.exc_info),
        } | getattr(record, "fields", {})
        return json.dumps({name: value for name, value in entry.items() if value is not None})


def configure_logging(level: str | None = None) -> None:
    """Child processes find the level in their environment."""
    level = os.environ["SKETCHD_LOG_LEVEL"] = level or os.environ.get("SKETCHD_LOG_LEVEL", "info")
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonLines())
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    logging.getLogger("sketchd").setLevel(level.upper())
    logging.captureWarnings(True)
