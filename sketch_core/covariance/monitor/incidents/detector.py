"""Finding incidents, and deciding what is normal after one.

The detector has its own model, which it renews after set numbers of learned rows. It does not read the sketch. So
neither the batching, nor a pause, nor a short window changes what it knows.
"""

import copy
import math
from dataclasses import dataclass, replace

import numpy as np

from sketch_core.covariance.monitor.incidents import rests, runs
from sketch_core.covariance.monitor.incidents.features import LARGEST_READING, Layout
from sketch_core.covariance.monitor.incidents.normal import Normal, moments_of, no_moments, restored_moments, weight_of
from sketch_core.covariance.monitor.incidents.records import Records, require_in_stream
from sketch_core.covariance.monitor.incidents.rests import NO_GAPS, Rests
from sketch_core.covariance.options import DEFAULT_PATIENCE, LEVEL_ROWS, SCORE_BINS, CovarianceOptions
from sketch_core.covariance.timelines.segment import Segment, rounding_spread
from sketch_core.results import Incidents
from sketch_core.snapshot import State, damaged
from sketch_core.times import MAX_TIME
from sketch_core.validation import Rows

# The model and the thresholds remember about so many rows: days of telemetry, and fifty flagged rows.
_REMEMBERED_ROWS = 5000
# With a period, the model remembers at least so many of those.
_REMEMBERED_PERIODS = 3
# The model is renewed after this share of the rows since it began or moved, within these limits...
_STEP_SHARE = 1 / 8
_STEP_ROWS = 16, 512
# ...from where steps double, up to so many rows, for as long as the stream does not drift.
_LONGEST_STEP = 4096
# A model of fewer rows is not renewed during an incident, whose first rows would be enough to make it normal.
_YOUNG_ROWS = 300
# Half of the warm-up is only learned, within these limits. The thresholds then need half as many scores.
_UNSCORED_ROWS = 50, 500
# The share of sound rows that are flagged is the monitor's rate, but at most this.
_LARGEST_RATE = 0.01
# For a model that is only a guess.
_GUESSED_LIMITS = np.array([1.5, 1.5, 2.0])
# What an incident shows fades by this much at each review, so that its last few hundred rows count.
_SHOWN_FADING = 7 / 8
# The former normal returns if it gives an incident's rows less than this share of their present score.
_RETURNING_SHARE = 0.5
_CHUNK_VALUES = 2**17
_COUNTS = "seen", "since_move", "step_left"


@dataclass(frozen=True, eq=False, slots=True)
class Watched:
    """Rows for the detector. Gaps hold their best guess. All but `rows` and `weights` are writable and contiguous, so
    that each loop is compiled once.
    """

    rows: Rows
    numbers: np.ndarray
    """float64: each one's place in the stream."""
    times: np.ndarray
    is_gap: np.ndarray | None
    weights: np.ndarray | None

    def part(self, places: slice | np.ndarray) -> "Watched":
        is_gap, weights = (None if array is None else array[places] for array in (self.is_gap, self.weights))
        return Watched(self.rows[places], self.numbers[places], self.times[places], is_gap, weights)


class Detector:
    """Its attributes are replaced and never changed in place, so a shallow copy is independent."""

    def __init__(self, spec: CovarianceOptions) -> None:
        assert spec.monitor
        self._layout = layout = Layout(spec)
        self._rate = min(spec.monitor.rate, _LARGEST_RATE)
        self._patience = spec.monitor.patience or DEFAULT_PATIENCE
        self._unscored = min(max(spec.monitor.warm_up // 2, _UNSCORED_ROWS[0]), _UNSCORED_ROWS[1])
        self.seen = 0
        self.since_move = 0
        """The rows since the normal last moved, or else since the start."""
        self.step_left = _STEP_ROWS[0]
        self.normal: Normal | None = None
        self.rests = Rests.of_width(spec.dim)
        self._former: Normal | None = None
        """The normal from before an incident that was accepted or outlasted the patience."""
        self._former_fit = 0.0
        """The sum of its log scores less the normal's, over the rows held since the last review."""
        self._shown = no_moments(layout)
        """Of the open incident's held rows."""
        self._is_moving = False
        """Whether the normal is to move as soon as enough rows have shown where to."""
        self._recent = np.zeros((LEVEL_ROWS - 1, spec.dim))
        self._last_gaps = np.zeros(spec.dim, bool)
        self._renewed_at = 0.0
        self._histogram = np.zeros(SCORE_BINS)
        self._limits = np.empty(0)
        """From `runs.limits_for`, once they are known."""
        self._run = np.zeros(runs.FIELDS)
        self._blame = np.zeros(spec.dim)
        self._records = Records.empty(spec.dim)

    def start_from(self, whole: Segment) -> None:
        """For a monitor that was stored without a detector. It finds gross faults until it has learned more."""
        assert whole.mean
        spreads = whole.norms / math.sqrt(max(whole.weight, 1))
        self.normal = Normal.around(whole.mean.high, self._layout, whole.rounding).guessed(spreads)
        self._recent = np.tile(self.normal.mean_row, (LEVEL_ROWS - 1, 1))
        self._last_gaps = np.ones(self._layout.dim, bool)
        self._limits = _GUESSED_LIMITS

    @property
    def is_open(self) -> bool:
        return bool(self._run[runs.AGE] and self._run[runs.IS_OPEN])

    @property
    def total(self) -> int:
        return self._records.total + self.is_open

    @property
    def has_moved(self) -> bool:
        return self.since_move < self.seen

    def watch(self, watched: Watched, is_armed: bool) -> np.ndarray:
        """Gives whether each row is held. It stops early after a row at which the normal moves."""
        count = len(watched.numbers)
        is_held = np.zeros(count, bool)
        most = max(_CHUNK_VALUES // self._layout.dim, 128)
        at = 0
        while at < count:
            is_holding = self._is_moving or (self.is_open and self._run[runs.HELD] > 0)
            stop = min(at + (runs.REVIEW_ROWS if is_holding else min(self.step_left, most)), count)
            if self._is_moving:
                stop = min(stop, at + max(math.ceil(runs.REVIEW_ROWS - weight_of(self._shown)), 1))
            taken, held = self._take(watched if stop - at == count else watched.part(slice(at, stop)), is_armed)
            at += taken
            is_held[at - held : at] = True
            if not self.since_move:
                break
        return is_held[:at]

    def accept(self, first_row: int | None) -> bool:
        if not self.is_open or first_row not in (None, self.incidents(-1, None).first_row[-1]):
            return False
        self._close(is_normal=True, is_accepted=True)
        return True

    def followed_by(self, later: "Detector", shift: int) -> "Detector":
        """The one that has seen more goes on, unless the `later` is in an incident. Its rows are numbered on."""
        earlier = copy.copy(self)
        goes_on = later.is_open or later.seen > self.seen
        if earlier.is_open and (goes_on or later.total):
            earlier._close()
        joined = copy.copy(later) if goes_on else earlier
        joined._records = earlier._records.followed_by(later._records, shift)
        if goes_on:
            joined._run = later._run.copy()
            joined._run[[runs.FIRST_ROW, runs.LAST_ROW]] += shift
            joined._records = replace(joined._records, trace=later._records.shifted_trace(shift))
        elif later.seen:
            joined._recent = later._recent
        return joined

    def incidents(self, after: int, names: list[str] | None) -> Incidents:
        records = self._records.with_run(self._run, self._blame) if self.is_open else self._records
        return records.answer(after, self.is_open, names)

    @property
    def nbytes(self) -> int:
        parts = self.normal, self._former, self._records, *self._arrays().values()
        return sum(part.nbytes for part in parts if part is not None)

    def state(self) -> State:
        fields = {name: getattr(self, name) for name in _COUNTS}
        fields |= {"is_moving": int(self._is_moving), "renewed_at": self._renewed_at, "former_fit": self._former_fit}
        state = State(fields, self._arrays(), version=4)
        for name, part in {"normal": self.normal, "former": self._former, "records": self._records}.items():
            if part:
                state.put(name, part.state())
        return state

    def restore(self, state: State, count: int) -> None:
        """Of a stream of `count` rows."""
        layout = self._layout
        self.seen = state.integer("seen", 0, count)
        self.since_move = state.integer("since_move", 0, self.seen)
        self.step_left = state.integer("step_left", 1, _LONGEST_STEP)
        self._is_moving = bool(state.integer("is_moving", 0, 1))
        self._former_fit = state.number("former_fit")
        self._renewed_at = state.number("renewed_at", -MAX_TIME, MAX_TIME)
        self.normal, self._former = (
            Normal.restore(state.part(name), layout) if name in state.fields else None for name in ("normal", "former")
        )
        self.rests = Rests.restore(state, layout.dim)
        self._records = Records.restore(state.part("records"), layout.dim, count)
        self._shown = restored_moments(state, "shown", layout)
        self._recent = state.array("recent", np.float64, self._recent.shape).clip(-LARGEST_READING, LARGEST_READING)
        self._last_gaps = state.array("last_gaps", bool, (layout.dim,))
        self._histogram = state.array("histogram", np.float64, (SCORE_BINS,)).clip(0, 2**62)
        self._limits = state.array("limits", np.float64, (None,)).clip(0, 100)
        self._blame = state.array("blame", np.float64, (layout.dim,)).clip(0, 2**62)
        self._run = run = state.array("run", np.float64, (runs.FIELDS,))
        require_in_stream(
            run[[runs.FIRST_ROW, runs.LAST_ROW]],
            run[[runs.START, runs.END, runs.END_BEFORE, runs.END_TWO_BEFORE]],
            count,
        )
        tallies = run[runs.AGE : runs.SMOOTHED]
        if (
            len(self._limits) not in (0, 3)
            or not 0 <= tallies.min() <= tallies.max() <= 2**70
            or run[runs.IS_OPEN] not in (0, 1)
            or run[runs.HELD] % 1
            or abs(run[runs.SMOOTHED]) > 500
        ):
            raise damaged("the monitor's open incident is out of range")

    def _arrays(self) -> dict[str, np.ndarray]:
        names = "shown", "recent", "last_gaps", "histogram", "limits", "run", "blame"
        return {name: getattr(self, f"_{name}") for name in names} | {"rests": self.rests.table}

    def _take(self, chunk: Watched, is_armed: bool) -> tuple[int, int]:
        """Gives how many of the rows it has taken, and how many of the last of those are held."""
        recent = self._with_recent(chunk.rows)
        rows = recent[LEVEL_ROWS - 1 :]
        normal = self.normal
        assert normal
        cell_gaps = NO_GAPS if chunk.is_gap is None else chunk.is_gap
        is_gap = None
        if len(cell_gaps) or self._last_gaps.any():
            own = cell_gaps if len(cell_gaps) else np.zeros(rows.shape, bool)
            is_gap = self._layout.gaps(np.vstack([self._last_gaps, own]))
        features = normal.features(recent, chunk.times, is_gap)

        rested, stuck = self.rests.after(rows, cell_gaps, chunk.times, normal.rounding, is_armed)
        taken, held, outcome = len(rows), len(rows), runs.GOES_ON
        if not self._is_moving:
            taken, held, outcome = self._judge(normal, features, is_gap, stuck, chunk, is_armed)
        if taken < len(rows):
            rested, _ = self.rests.after(rows[:taken], cell_gaps[:taken], chunk.times, normal.rounding, is_armed)
        self.rests = rested
        self._recent = recent[taken : taken + LEVEL_ROWS - 1].copy()
        self._last_gaps = cell_gaps[taken - 1].copy() if len(cell_gaps) else np.zeros(self._layout.dim, bool)
        self.seen += taken
        self.since_move += taken
        self.step_left -= taken - held

        if held:
            span = slice(taken - held, taken)
            self._shown = self._shown + moments_of(features[:, span].astype(np.float64))
            if former := self._former:
                fits = former.log_scores(former.features(recent, chunk.times, is_gap), is_gap)
                self._former_fit += float((fits - normal.log_scores(features, is_gap))[span].sum())
        if outcome != runs.GOES_ON:
            self._close(is_normal=outcome == runs.OUTLASTED)
        elif self._is_moving:
            self._move_if_shown()
        elif held and self._run[runs.HELD] % runs.REVIEW_ROWS == 0:
            self._review()
        if not self.step_left and self.is_open and normal.weight < _YOUNG_ROWS:
            self.step_left = _STEP_ROWS[0]
        elif not self.step_left:
            self._renew(float(chunk.times[taken - 1]))
        return taken, held

    def _with_recent(self, rows: Rows) -> np.ndarray:
        """In float64, and after the rows that their levels reach back to."""
        rounding = rounding_spread(rows.dtype == np.float32)
        recent = np.concatenate([self._recent, rows if isinstance(rows, np.ndarray) else rows.toarray()])
        if np.vdot(recent, recent) > LARGEST_READING**2:  # quicker than looking for the extremes
            recent = recent.clip(-LARGEST_READING, LARGEST_READING)
        if not self.normal:
            recent[: LEVEL_ROWS - 1] = recent[LEVEL_ROWS - 1]
            self.normal = Normal.around(recent[0], self._layout, rounding)
        elif rounding < self.normal.rounding:
            self.normal = replace(self.normal, rounding=rounding)
        return recent

    def _judge(
        self,
        normal: Normal,
        features: np.ndarray,
        is_gap: np.ndarray | None,
        stuck: np.ndarray,
        chunk: Watched,
        is_armed: bool,
    ) -> tuple[int, int, int]:
        """Follow the run, blame columns for it, and learn what is not held. Gives the rows taken, those held, and how
        the run stands.
        """
        held_before = self._run[runs.HELD] * self.is_open
        self._run = run = self._run.copy()
        self._histogram = self._histogram.copy()
        self._records = Records(self._records.table, self._records.total, self._records.trace.copy())
        weights = np.empty(len(stuck))
        marks = np.empty(len(stuck), np.int8)
        taken, outcome = runs.follow_run(
            normal.log_scores(features, is_gap),
            stuck,
            chunk.numbers,
            chunk.times,
            self._limits if is_armed and len(self._limits) else runs.UNARMED,
            self._patience,
            self.seen,
            run,
            self._histogram[: SCORE_BINS * (self.seen >= self._unscored)],
            self._records.trace,
            weights,
            marks,
        )
        if age := int(run[runs.AGE]):
            own = np.arange(max(taken - age, 0), taken)
            blame = np.bincount(
                stuck[own[marks[own] == runs.STUCK], rests.COLUMN].astype(int), minlength=len(self._blame)
            )
            self._blame = self._blame * (age > taken) + blame + normal.blame(features[:, own[marks[own] == runs.ODD]])
        held = min(max(int(run[runs.HELD] * self.is_open - held_before), 0), taken)
        if learned := taken - held:
            weights = weights[:learned] if chunk.weights is None else weights[:learned] * (chunk.weights[:learned] > 0)
            self.normal = normal.learned(
                features[:, :learned], weights, None if is_gap is None else is_gap[:, :learned]
            )
        return taken, held, outcome

    def _renew(self, time: float) -> None:
        assert self.normal
        fading = _REMEMBERED_ROWS / max(self.normal.weight, _REMEMBERED_ROWS)
        if period := self._layout.period:
            fading = max(fading, math.exp(-max(time - self._renewed_at, 0) / (_REMEMBERED_PERIODS * period)))
        self._renewed_at = time
        self.step_left = min(max(int(_STEP_SHARE * self.since_move), _STEP_ROWS[0]), _STEP_ROWS[1])
        if self.step_left == _STEP_ROWS[1] and not self.normal.is_drifting:
            self.step_left = max(self.step_left, int(min(2 * self.normal.new_weight, _LONGEST_STEP)))
        self.normal = self.normal.renewed(fading, self.rests.jumps)
        if self.seen < self._unscored:
            self.step_left = min(self.step_left, self._unscored - self.seen)
        elif 2 * self.seen >= 3 * self._unscored and self._histogram.any():
            self._limits = runs.limits_for(self._histogram, self._rate, self.normal.freedom.sum())
            # The first scores are from a model of few rows, and are soon forgotten.
            faded = self._histogram * math.exp(-self.step_left / min(_REMEMBERED_ROWS, self.seen))
            self._histogram = faded * (faded > 1e-20)

    def _close(self, is_normal: bool = False, is_accepted: bool = False) -> None:
        """With `is_normal`, what the incident shows takes the place of the normal."""
        self._records = self._records.with_run(self._run, self._blame)
        self._run = np.zeros(runs.FIELDS)
        self._former_fit = 0.0
        self._is_moving = is_normal
        if is_normal:
            self.rests = self.rests.pardoned(is_accepted)
            self._move_if_shown()
        else:
            self._shown = no_moments(self._layout)

    def _move_if_shown(self) -> None:
        if not self.normal or weight_of(self._shown) < runs.REVIEW_ROWS:
            return
        # A fault that keeps changing outlasts the patience many times, and none of those is the normal to return to.
        if not self._former or self.normal.weight >= min(self._former.weight, _REMEMBERED_ROWS):
            self._former = self.normal
        self._move(self.normal.moved_to(self._shown, self._recent[-1], self.rests.jumps))

    def _review(self) -> None:
        """The open incident may only show that an earlier one, which had become normal, is over."""
        former = self._former
        if former and self._former_fit < runs.REVIEW_ROWS * math.log(_RETURNING_SHARE):
            self._former = None
            self._move(former)
        else:
            self._shown = self._shown * _SHOWN_FADING
            self._former_fit = 0.0

    def _move(self, normal: Normal) -> None:
        self.normal = normal
        self._shown = no_moments(self._layout)
        self._former_fit = 0.0
        self._is_moving = False
        self.since_move = 0
        self.step_left = _STEP_ROWS[0]
