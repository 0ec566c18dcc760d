import datetime

import pandas as pd
import pytest

from sketchd.errors import InvalidInput
from tests.formats.test_files import read, saved

MOMENTS = [datetime.datetime(2024, 2, day, 15, 4, tzinfo=datetime.UTC) for day in (3, 13)]
SECONDS = [moment.timestamp() for moment in MOMENTS]
FORMATS = ["%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M", "%Y-%m-%d %H:%M:%S.%f%z", "%Y/%m/%d %H:%M:%S", "%d.%m.%Y %H:%M"]
FORMATS += ["%d/%m/%Y %H:%M", "%m/%d/%y %I:%M %p", "%d %b %Y %H:%M", "%a, %d %b %Y %H:%M:%S GMT", "%Y%m%d%H%M%S"]
FORMATS += ["%d/%b/%Y:%H:%M:%S %z"]
SPELLINGS = [[moment.strftime(format) for moment in MOMENTS] for format in FORMATS]
SPELLINGS += [[f"{seconds * unit:.0f}" for seconds in SECONDS] for unit in (1, 1e3, 1e9)]
SPELLINGS += [["2024-02-03T16:04:00+01:00", "2024-02-13 15:04"]]


@pytest.mark.parametrize("cells", SPELLINGS, ids=lambda cells: cells[0])
def test_the_usual_spellings(cells):
    batch = read(f'when,a\n"{cells[0]}",1\n"{cells[1]}",2\n', time="when")
    assert batch.times.tolist() == SECONDS and batch.rows.tolist() == [[1], [2]]


def test_typed_columns_and_an_index():
    frame = pd.DataFrame({"when": MOMENTS, "a": [1, 2]})
    naive = frame.assign(when=frame["when"].dt.tz_localize(None))
    for content in (frame.to_parquet(), frame.set_index("when").to_parquet(), saved(naive.to_excel)):
        assert read(content, "a", time="when").times.tolist() == SECONDS


def test_doubts_and_faults_are_named():
    content = "when,a\n03/02/2024 15:04,1\n"
    with pytest.raises(InvalidInput, match="day or the month first; give --time-format '%d/%m/%Y %H:%M' or"):
        read(content, time="when")
    assert read(content, time="when", time_format="%d/%m/%Y %H:%M").times.tolist() == SECONDS[:1]
    with pytest.raises(InvalidInput, match="may be days or seconds"):
        read(serial := "when,a\n45325.6277777778,1\n", time="when")
    assert read(serial, time="when", time_format="spreadsheet").times == pytest.approx(SECONDS[:1], abs=1e-3)
    for cell, words in [("soon", "line 3, column 1 .* is no time"), ("", "line 3, column 1 .* is missing")]:
        with pytest.raises(InvalidInput, match=words):
            read(f"when,a\n2024-02-03,1\n{cell},2\n", time="when")
