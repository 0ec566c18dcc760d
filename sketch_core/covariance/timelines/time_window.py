"""A window of time: one segment for each slice of it, where `timeline` has one for each run of rows."""

import dataclasses
import math

import numpy as np

from sketch_core.covariance.engines.readout import Readout
from sketch_core.covariance.ingest.given_rows import GivenRows
from sketch_core.covariance.options import LEAST_RAW_BYTES, CovarianceOptions
from sketch_core.covariance.timelines.segment import Segment
from sketch_core.covariance.timelines.timeline import Timeline, most_added
from sketch_core.snapshot import State, damaged


class TimeWindow(Timeline):
    """It ends at its latest row. A late row joins its own slice, if that is still there."""

    def __init__(self, spec: CovarianceOptions) -> None:
        super().__init__(spec)
        assert spec.window_seconds
        self._length = spec.window_seconds
        self._slice = self._length / spec.window_segments
        self._raw_bytes = max(self._raw_bytes, LEAST_RAW_BYTES)

    def add(self, piece: GivenRows) -> None:
        assert piece.times is not None
        start = max([piece.latest, *(segment.latest for segment in self.segments[-1:])]) - self._length
        numbers = np.floor(piece.times / self._slice)
        is_live = piece.times > start
        slices = self._by_number()
        for number in np.unique(numbers[is_live]).tolist():
            slices[number] = self._extended(_own(slices.get(number)), piece.chosen(is_live & (numbers == number)))
        self._keep(slices)

    def absorb(self, later: Timeline) -> None:
        for segment in later.segments:
            if isinstance(segment, GivenRows):
                self.add(segment)
                continue
            slices = self._by_number()
            number = self._number_of(segment)
            slices[number] = joined = self._sketched(_own(slices.get(number)))
            joined.absorb(segment)
            self._keep(slices)

    def read(self) -> Readout:
        whole = self.whole()
        readout = whole.read()
        if not isinstance(oldest := self._partly_expired(), Segment):
            return readout
        # Its rows are taken to be spread evenly over its time.
        live = oldest.count * (oldest.latest - self._start()) / (oldest.latest - oldest.earliest)
        return dataclasses.replace(readout, missing=most_added(oldest, readout), growth=1 + live / whole.count)

    def restore(self, state: State) -> None:
        count = state.integer("segments", 0, self._spec.max_segments)
        self.segments = [self._restored(state.part(str(number))) for number in range(count)]
        numbers = [math.floor(segment.earliest / self._slice) if segment.count else None for segment in self.segments]
        if (
            None in numbers
            or numbers != sorted(self._by_number())
            or (count and self.segments[0].latest <= self._start())
        ):
            raise damaged("the segments do not fit the window")

    def _partly_expired(self) -> Segment | GivenRows | None:
        return self.segments[0] if self.segments and self.segments[0].earliest <= self._start() else None

    def _start(self) -> float:
        return self.segments[-1].latest - self._length

    def _number_of(self, segment: Segment | GivenRows) -> float:
        return math.floor(segment.latest / self._slice)

    def _by_number(self) -> dict[float, Segment | GivenRows]:
        return {self._number_of(segment): segment for segment in self.segments}

    def _keep(self, slices: dict[float, Segment | GivenRows]) -> None:
        self.segments = [slices[number] for number in sorted(slices)]
        start = self._start()
        self.segments = [segment for segment in self.segments if segment.latest > start]
        if isinstance(oldest := self._partly_expired(), GivenRows):
            assert oldest.times is not None
            self.segments[0] = GivenRows.joined([oldest.chosen(oldest.times > start)])


def _own(segment: Segment | GivenRows | None) -> Segment | GivenRows | None:
    """A copy of the timeline shares all but its last segment."""
    return segment.copy() if isinstance(segment, Segment) else segment
