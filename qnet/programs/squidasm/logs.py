"""SquidASM's logger, whose lines carry the simulation's time."""

import logging
from functools import cache

from .simulation import sim_time


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return f"{record.levelname}:{sim_time()} ns:{record.name}:{super().format(record)}"


def _add(logger: logging.Logger, handler: logging.Handler) -> None:
    handler.setFormatter(_Formatter())
    logger.addHandler(handler)


@cache
def _root() -> logging.Logger:
    logger = logging.getLogger(LogManager.STACK_LOGGER)
    logger.propagate = False
    _add(logger, logging.StreamHandler())
    return logger


class LogManager:
    STACK_LOGGER = "Stack"

    @staticmethod
    def get_stack_logger(sub_logger: str | None = None) -> logging.Logger:
        return _root() if sub_logger is None else _root().getChild(sub_logger)

    @staticmethod
    def set_log_level(level: int | str) -> None:
        _root().setLevel(level)

    @staticmethod
    def get_log_level() -> int:
        return _root().level

    @staticmethod
    def log_to_file(path: str) -> None:
        _add(_root(), logging.FileHandler(path, "w"))
