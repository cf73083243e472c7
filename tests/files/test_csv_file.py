import csv
import io

import pandas as pd
from hypothesis import example, given, settings
from hypothesis import strategies as st

from bayes_stcar.files.csv_file import unguarded, write_csv


def written(table):
    write_csv(table, stream := io.StringIO(newline=""))
    return stream.getvalue()


def rows(text, delimiter=","):
    return list(csv.reader(io.StringIO(text, newline=""), delimiter=delimiter))


@settings(max_examples=500)
@given(st.text("=+-@'\" ;,\t\r\nA(", min_size=1, max_size=8))
@example('=HYPERLINK("a","b")')
@example("'=1+1")
def test_no_text_becomes_a_formula_and_all_of_it_comes_back(text):
    content = written(pd.DataFrame({text: [text]}, index=[text]))
    for delimiter in ",;\t":
        cells = [cell for row in rows(content, delimiter) for cell in row]
        assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in cells)
    (_, heading), (label, cell) = rows(content)
    assert [unguarded(part) for part in (heading, label, cell)] == 3 * [text.replace("\r", " ")]


def test_numbers_gaps_and_plain_words_are_written_as_they_are():
    index = pd.MultiIndex.from_tuples([("rho", "-0.5"), ("rho", "")], names=["parameter", "at"])
    table = pd.DataFrame({"value": [-1.5, None], "note": ["it's a-b; c", None]}, index)
    assert written(table) == table.to_csv()
