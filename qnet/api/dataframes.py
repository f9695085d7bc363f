"""Results as pandas DataFrames. pandas is only imported here, and only when a frame is asked for."""

import json
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from msgspec import structs

from qnet.auditing.run_model import DeliveryRow, RunModel
from qnet.auditing.summary import audit
from qnet.emulation.folder import SUMMARY
from qnet.errors import InputError
from qnet.installation import install_command
from qnet.text import did_you_mean
from qnet.trace.file import TraceFile
from qnet.trace.records import Record, read_trace

Row = Mapping[str, Any]

_RUN_TABLES = ("demands", "faults", "summary", "deliveries", "trace")
_SWEEP_TABLES = ("points", "demands", "summary")
_ENVELOPE = tuple(name for name in Record.__struct_fields__ if name != "fields")


def dataframe(source: Any, table: str = "demands", **filters: Any) -> Any:
    """A table of a run or a sweep as a pandas DataFrame, with a column for each field.

    `source` is a run's folder or trace file, a summary or a list of summaries, or a sweep's results or folder.
    A run has the tables "demands", "faults", "summary" (one row), "deliveries" and "trace", and a sweep has "points",
    "demands" and "summary". "trace" takes the filters of `read_trace`. Nested fields get names with a dot, such as
    "fidelity.measured".
    """
    try:
        import pandas
    except ImportError:
        raise InputError(f"qnet.dataframe needs pandas; `{install_command('pandas')}` adds it") from None
    is_path = isinstance(source, str | Path)
    is_sweep = Path(source, "sweep.json").is_file() if is_path else hasattr(source, "points")
    tables = _SWEEP_TABLES if is_sweep else _RUN_TABLES
    if table not in tables:
        what, near = "a sweep" if is_sweep else "a run", did_you_mean(str(table), tables)
        raise InputError(f"{what} has the tables {', '.join(tables)}, and not {table!r}{near}")
    if filters and table != "trace":
        raise InputError(f"only the table 'trace' takes filters such as {next(iter(filters))}=")
    if is_sweep and is_path:
        return _sweep_file(pandas, Path(source, f"{table}.csv"))
    if is_sweep:
        return _frame(pandas, source.summary if table == "summary" else getattr(source, table)(), flatten=False)
    if table in ("trace", "deliveries") and not is_path:
        raise InputError(f"a summary does not hold the {table}; run with out=FOLDER, and give that folder")
    if table == "trace":
        return _frame(pandas, map(_record_row, read_trace(source, **filters)), _ENVELOPE)
    if table == "deliveries":
        return _frame(pandas, _deliveries(source), DeliveryRow.__struct_fields__)
    frame = _frame(pandas, _summary_rows(source, table))
    counts = [name for name in frame if name.startswith(("failures.", "discarded_messages."))]
    return frame.fillna(dict.fromkeys(counts, 0))


def _record_row(record: Record) -> Row:
    """A field that has the name of one of the envelope's, as `slot` has in an install, becomes `fields.slot`."""
    own = {f"fields.{name}" if name in _ENVELOPE else name: value for name, value in record.fields.items()}
    return {name: getattr(record, name) for name in _ENVELOPE} | own


def _deliveries(run: str | Path) -> list[Row]:
    """From the trace, where names are not escaped for spreadsheets as they are in deliveries.csv."""
    trace, rows = TraceFile(run), list[DeliveryRow]()
    model = RunModel(trace.header.scenario)
    model.on_row = rows.append
    model.add(trace)
    model.finish()
    return [structs.asdict(row) for row in rows]


def _summary_rows(source: Any, table: str) -> Iterator[Row]:
    """With several runs, the column `run` tells them apart."""
    several = isinstance(source, list | tuple)
    for index, each in enumerate(source if several else [source]):
        summary = _stored_summary(Path(each)) if isinstance(each, str | Path) else each
        if not isinstance(summary, Mapping) or "demands" not in summary:
            raise InputError(f"expected a run's folder or summary, or a sweep's results, not {type(each).__name__}")
        whole = {key: value for key, value in summary.items() if key not in ("demands", "faults")}
        for row in [whole] if table == "summary" else summary.get(table, ()):
            yield {"run": index, **row} if several else row


def _stored_summary(run: Path) -> Any:
    try:
        return json.loads((run / SUMMARY).read_bytes())
    except (OSError, ValueError):
        return audit(run)  # a trace file, or a run that is still going or was cut off


def _sweep_file(pandas: Any, path: Path) -> Any:
    names = dict.fromkeys(("demand", "src", "dst", "digest"), str)
    try:
        return pandas.read_csv(path, dtype=names, keep_default_na=False, na_values=[""])
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', error)}") from None


def _flattened(row: Row, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in row.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def _frame(pandas: Any, rows: Iterable[Row], always: Iterable[str] = (), *, flatten: bool = True) -> Any:
    """Whole numbers stay whole where some rows have none; as floats, the nanoseconds of a long run would be rounded."""
    columns: dict[str, dict[int, Any]] = {name: {} for name in always}
    size = 0
    for size, row in enumerate(rows, 1):
        for name, value in _flattened(row) if flatten else row.items():
            column = columns.setdefault(name, {})
            if value is not None:
                column[size - 1] = value
    index = pandas.RangeIndex(size)
    series = {}
    for name, column in columns.items():
        types = set(map(type, column.values()))
        dtype: Any = None
        if not column:
            dtype = float
        elif len(column) < size and types == {bool}:
            dtype = "boolean"
        elif len(column) < size and types == {int}:
            dtype = "Int64" if max(map(abs, column.values())) < 2**63 else object
        series[name] = pandas.Series(column, dtype=dtype).reindex(index)
    return pandas.DataFrame(series, index=index)
