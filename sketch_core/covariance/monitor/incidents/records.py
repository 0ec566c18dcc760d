"""The incidents that a monitor keeps, and the trace of its latest scores."""

from dataclasses import dataclass, replace

import numpy as np

from sketch_core.covariance.monitor.alarms import BLAMED_COLUMNS, names_of
from sketch_core.covariance.monitor.incidents.runs import END, FIRST_ROW, LAST_ROW, PEAK, START
from sketch_core.covariance.options import KEPT_INCIDENTS, TRACE_POINTS
from sketch_core.results import Incidents
from sketch_core.snapshot import State, damaged
from sketch_core.times import MAX_TIME

_COLUMNS = PEAK + 1


@dataclass(frozen=True, eq=False)
class Records:
    table: np.ndarray
    """A line for each closed incident: the first fields of its run, then the columns to blame."""
    total: int
    """Of all that have closed."""
    trace: np.ndarray
    """A ring of row, time and log score. A point that is not in use has the row −1."""

    @classmethod
    def empty(cls, dim: int) -> "Records":
        return cls(np.empty((0, _COLUMNS + min(BLAMED_COLUMNS, dim))), 0, np.full((TRACE_POINTS, 3), -1.0))

    def with_run(self, run: np.ndarray, blame: np.ndarray) -> "Records":
        worst = np.argsort(-blame, kind="stable")[: self.table.shape[1] - _COLUMNS]
        line = np.concatenate([run[:_COLUMNS], worst])
        if len(self.table) and line[FIRST_ROW] <= (last := self.table[-1])[LAST_ROW]:
            # A column is found stuck only after a while, and may have been so during the incident before.
            line[FIRST_ROW] = min(last[LAST_ROW] + 1, line[LAST_ROW])
            line[START] = last[END]
        return self._with(line[None], 1)

    def followed_by(self, later: "Records", shift: int) -> "Records":
        """Whose rows' numbers are too low by `shift`. The trace stays this one's."""
        lines = later.table.copy()
        lines[:, [FIRST_ROW, LAST_ROW]] += shift
        return self._with(lines, later.total)

    def shifted_trace(self, shift: int) -> np.ndarray:
        trace = self.trace.copy()
        trace[trace[:, 0] >= 0, 0] += shift
        return trace

    def answer(self, after: int, is_last_open: bool, names: list[str] | None) -> Incidents:
        is_wanted = self.table[:, LAST_ROW] > after
        is_open = np.zeros(len(self.table), bool)
        is_open[-1:] = is_last_open
        found = self.table[is_wanted]
        first_rows, last_rows, starts, ends, peaks = found[:, :_COLUMNS].T.copy()
        columns = found[:, _COLUMNS:].astype(np.int64)
        trace = self.trace[self.trace[:, 0] > after]
        rows, times, scores = trace[np.argsort(trace[:, 0], kind="stable")].T.copy()
        return Incidents(
            first_row=first_rows.astype(np.int64),
            last_row=last_rows.astype(np.int64),
            start=starts,
            end=ends,
            peak=_from_logarithms(peaks),
            is_open=is_open[is_wanted],
            columns=columns,
            total=self.total,
            trace_row=rows.astype(np.int64),
            trace_time=times,
            trace_score=_from_logarithms(scores),
            names=names_of(columns, names),
        )

    @property
    def nbytes(self) -> int:
        return self.table.nbytes + self.trace.nbytes

    def state(self) -> State:
        return State({"total": self.total}, {"table": self.table, "trace": self.trace})

    @classmethod
    def restore(cls, state: State, dim: int, count: int) -> "Records":
        """Of a stream of `count` rows."""
        table = state.array("table", np.float64, (None, _COLUMNS + min(BLAMED_COLUMNS, dim)))
        trace = state.array("trace", np.float64, (TRACE_POINTS, 3))
        require_in_stream(table[:, [FIRST_ROW, LAST_ROW]], table[:, [START, END]], count)
        require_in_stream(np.maximum(trace[:, 0], 0), trace[:, 1], count)
        columns = table[:, _COLUMNS:]
        if len(table) > KEPT_INCIDENTS or not ((columns >= 0) & (columns < dim)).all():
            raise damaged("the monitor's incidents are out of range")
        return cls(table, state.counter("total"), trace)

    def _with(self, lines: np.ndarray, count: int) -> "Records":
        table = np.concatenate([self.table, lines])[-KEPT_INCIDENTS:]
        return replace(self, table=table, total=min(self.total + count, 2**62))


def _from_logarithms(values: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(values, 700))


def require_in_stream(rows: np.ndarray, times: np.ndarray, count: int) -> None:
    # The margin is for the rounding of numbers past 2⁵³.
    if not ((rows >= 0) & (rows <= count * (1 + 1e-9))).all() or (np.abs(times) > MAX_TIME).any():
        raise damaged("the monitor's incidents lie outside the stream")
