"""Structured logging: one JSON object per line, on standard error."""

import logging
import sys
import traceback

import orjson
import structlog
from billiard.util import get_logger
from structlog.typing import EventDict, ExcInfo, Processor


def configure_logs(level: str) -> None:
    common: list[Processor] = [
        structlog.contextvars.merge_contextvars,
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="iso", key="time"),
        structlog.processors.ExceptionRenderer(_tracebacks_without_messages),
    ]
    structlog.configure(
        processors=[*common, _as_json],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=structlog.WriteLoggerFactory(sys.stderr),
        cache_logger_on_first_use=True,
    )
    # Libraries log only warnings and errors, because at lower levels they repeat addresses and values.
    handler = logging.StreamHandler()
    handler.setFormatter(structlog.stdlib.ProcessorFormatter(_as_json, foreign_pre_chain=common))
    logging.basicConfig(handlers=[handler], level=logging.ERROR if level == "error" else logging.WARNING, force=True)
    # This logger quotes the bytes of a malformed upload.
    logging.getLogger("python_multipart").setLevel(logging.CRITICAL)
    # Celery's pool has its own logger, which does not propagate.
    get_logger().handlers = [handler]
    logging.captureWarnings(True)


def _as_json(_: object, __: str, event: EventDict) -> str:
    return orjson.dumps(event, default=str).decode()


def _tracebacks_without_messages(exc_info: ExcInfo) -> list[dict[str, object]]:
    """Where each error in the chain was raised. Its message is left out, since it may quote a subject's values."""
    chain: list[BaseException] = [exc_info[1]]
    while (cause := chain[-1].__cause__ or chain[-1].__context__) and cause not in chain:
        chain.append(cause)
    return [
        {
            "type": type(error).__qualname__,
            "frames": [
                f"{frame.filename}:{frame.lineno} {frame.name}" for frame in traceback.extract_tb(error.__traceback__)
            ],
        }
        for error in chain
    ]
