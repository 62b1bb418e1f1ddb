"""Tables with headers and dates: a column by its header, the order of rows, and the labels."""

import datetime

import numpy as np
import pandas as pd
import pytest

import mfg_tf
from mfg_tf import InputError
from mfg_tf.config.data_files import read_data_file
from mfg_tf.config.reading import read_config
from tests.support.files import parameter, workbook
from tests.support.games import equations, linear
from tests.support.processes import python

STAMPED = """\
timestamp,load,solar
2017-06-19 12:00:00,75.5,24.0
2017-06-19 13:00:00,74.25,23.5
2017-06-19 14:00:00,72.0,20.75
2017-06-19 15:00:00,73.5,16.0
"""
LOAD, SOLAR = [75.5, 74.25, 72, 73.5], [24, 23.5, 20.75, 16]
DAYS = pd.date_range("2017-06-11 09:30", periods=4, freq="100D")
FRAME = pd.DataFrame({"load": LOAD, "solar": SOLAR}, DAYS.rename("timestamp"))
DATES = [
    *(
        DAYS.strftime(pattern).tolist()
        for pattern in (
            "%Y-%m-%d", "%Y-%m-%dT%H:%M:%S.000+02:00", "%d.%m.%Y", "%d.%m.%y %H:%M", "%Y/%m/%d",
            "%m/%d/%Y %H:%M", "%d/%m/%Y %I:%M %p", "%Y-%m", "%YM%m", "%Y-W%W", "%m/%Y", "%d %b %Y",
            "%b-%y", "%d-%b-%y", "%B %Y",
        )
    ),
    ["2017Q3", "2017Q4", "2018Q1", "2018Q2"],
    ["Q3 2017", "Q4 2017", "Q1 2018", "Q2 2018"],
    ["09:00", "09:30", "10:00", "10:30"],
]  # fmt: skip


@pytest.fixture
def read(tmp_path):
    """The parameter that a file with this text gives, as lists."""

    def read(text, encoding="utf-8", **keys):
        (tmp_path / "grid.csv").write_text(text, encoding)
        return parameter(tmp_path / "grid.csv", **keys).tolist()

    return read


def test_a_game_follows_one_column_of_a_file_with_timestamps(tmp_path):
    (path := tmp_path / "stamped.csv").write_text(STAMPED)
    game = {"horizon": 4, "states": ["x"], "controls": ["u"], "dynamics": {"x'": "x + u"}}
    game |= {"parameters": {"load": {"file": str(path), "column": "load"}}}
    game |= {"running_cost": "u^2 + (u - interp(t, [0, 1, 2, 3], load))^2"}
    cost = mfg_tf.solve({"game": game, "report": False}).summary["cost"]
    assert cost == pytest.approx(np.square(LOAD).sum() / 2)


@pytest.mark.parametrize(
    "text",
    [
        STAMPED,
        FRAME.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y %H:%M"),
        FRAME.to_csv(decimal=","),
        FRAME.reset_index().to_csv(sep="\t"),
        FRAME.reset_index().to_string(index=False),
        FRAME.rename_axis(None).to_string(),
        FRAME.reset_index()[["load", "timestamp", "solar"]].to_csv(index=False),
        "load\n\n" + STAMPED.replace("solar\n", "solar\n,MW,MW\n"),
        "Exported,2017-07-01\nRows,4\n" + STAMPED.replace("load,solar", " Load ,SOLAR"),
        "# " + FRAME.to_csv(sep=" ", index=False),
    ],
)
def test_columns_are_found_by_their_headers_and_dates_are_no_data(read, text):
    assert read(text, column="load") == LOAD
    assert read(text, column=["solar", "load"]) == np.transpose([SOLAR, LOAD]).tolist()
    assert read(text) == np.transpose([LOAD, SOLAR]).tolist()


def test_the_other_columns_may_hold_anything(read):
    text = 'site,load,price,note\nUnit 1 2,1.5,n/a,"a, b\nc"\n,2.5,,\n7,3.5,"1,5",x; y | 3 4\n'
    assert read(text, column="load") == [1.5, 2.5, 3.5]
    text = "span,load,code\n00:00 - 01:00,1,a;5\n01:00 - 02:00,2,b;6\n"
    assert read(text, column="load") == [1, 2]


@pytest.mark.parametrize(
    ("text", "column", "expected"),
    [
        ("2023,2024\n1.5,2.5\n3.5,4.5\n", 2024, [2.5, 4.5]),
        ("date,0.50,10y\n2017-06,1,2\n2017-07,3,4\n", 0.5, [1, 3]),
        ("date,0.50,10y\n2017-06,1,2\n2017-07,3,4\n", "10Y", [2, 4]),
        (",0,1\n0,5,6\n1,7,8\n", 1, [6, 8]),
        ("X,x\n1,2\n3,4\n", "x", [2, 4]),
        ("t,net load\n0,7\n", "NetLoad", [7]),
        ("t,load\n0,7\n1,8\n", ["load"], [[7], [8]]),
        ("a b\nfirst 1 2\nsecond 3 4\n", "a", [1, 3]),
    ],
)
def test_a_header_may_be_a_number_or_differ_in_case_and_spaces(read, text, column, expected):
    assert read(text, column=column) == expected


def test_a_legacy_code_page_keeps_its_headers_but_no_sign_is_guessed(read):
    assert read("t;Température\n0;1,5\n1;2\n", "cp1252", column="température") == [1.5, 2]
    with pytest.raises(InputError, match=r"line 1: .* save the file as UTF-8"):
        read("–1,–2\n–3,–4\n", "cp1252", header=False)


@pytest.mark.parametrize(
    ("text", "column", "cause"),
    [
        (STAMPED, "laod", "no column 'laod'; did you mean 'load'"),
        (STAMPED, ["load", "wind"], "no column 'wind'; use one of timestamp, load, solar"),
        (STAMPED, "timestamp", "line 2: '2017-06-19 12:00:00' is not a finite number"),
        (STAMPED, [], "write a header, or a list of headers"),
        (STAMPED.replace("solar", "load"), "load", "'load' is repeated, in columns 2 and 3"),
        (STAMPED.replace("74.25", ""), "load", "line 3: '' is not a finite number"),
        (STAMPED.replace("74.25", "74,25"), "load", "line 3 has more cells than the header"),
        (STAMPED + "Total,295.25,84.25\n", "load", "line 6 is labelled 'Total'"),
        (STAMPED + ",295.25,84.25\n", "load", "line 6 is labelled ''"),
        ("hour,load\n0,1\n1,2\nTotal,3\n", "load", "line 4 is labelled 'Total'"),
        ("site,load\nnorth,-\nsouth,2\n", "load", "line 2: '-' is not a finite number"),
        ("quarter,load\nQ1 2017,\nQ2 2017,2\n", "load", "line 2: '' is not a finite number"),
        ('t,load,note\n0,1,"\n1,2,"\n2,3,\n', "load", "line 2 opens a quote"),
        ("t load solar\n0 1 2\n1 3\n", "load", "line 3 has fewer cells than the header"),
        ("year,load\n2022,1\n2021,2\n", "load", "backwards in time, from 2022 to 2021"),
        ("3,1\n5,6\n7,8\n", 1, "no header '1'"),
    ],
)
def test_a_column_that_cannot_be_read_safely_is_refused(read, text, column, cause):
    with pytest.raises(InputError, match=cause):
        read(text, column=column)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('load\n""\n2\n3\n', "line 2: '' is not a finite number"),
        ("load\nabout 1.5\n2\n3\n", "line 2: 'about 1.5' is not a finite number"),
        ("1.5\n#N/A\n3\n", "line 2: '#N/A' is not a finite number"),
        ("Feb 2020,Jan 2020\n1,2\n", "backwards, from left to right"),
        ("t,load\n0,\n1,\n", "the column 'load' has no numbers"),
        ("site,load\nnorth,1\nsouth,2\nTotal,3\n", "line 4 is labelled 'Total'"),
    ],
)
def test_no_row_or_column_is_silently_lost_or_gained(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_an_array_file_has_no_headers(tmp_path):
    np.save(path := tmp_path / "grid.npy", LOAD)
    with pytest.raises(InputError, match="no headers; remove column"):
        parameter(path, column="load")


@pytest.mark.parametrize("dates", DATES, ids=lambda dates: dates[0])
def test_dates_label_the_rows_and_must_not_run_backwards(read, dates):
    lines = [f"{date},{load}\n" for date, load in zip(dates, LOAD, strict=True)]
    assert read("".join(lines)) == read("when,load\n" + "".join(lines), column="load") == LOAD
    for keys in ({}, {"column": "load"}):
        with pytest.raises(InputError, match=r"backwards in time.*oldest comes first"):
            read("when,load\n" + "".join(lines[::-1]), **keys)


def by_period(tmp_path, text, row="d[t]", **keys):
    """The parameter d that a file gives, in a game that takes its `row` in each period."""
    (tmp_path / "d.csv").write_text(text, "utf-8")
    game = {"states": ["x"], "controls": ["u"], "running_cost": f"(u - {row})^2"}
    game["parameters"] = {"d": {"file": str(tmp_path / "d.csv")} | keys}
    return read_config({"game": game}).game.parameters["d"].tolist()


@pytest.mark.parametrize(
    ("times", "has_gap"),
    [
        ("0,1,3,4", True),
        ("2017-06-19,2017-06-20,2017-06-22", True),
        ("19.06.2017 12:00,19.06.2017 13:00,19.06.2017 15:00", True),
        ("2017Q1,2017Q2,2017Q4", True),
        ("2017-01-31,2017-02-28,2017-04-30", True),
        ("22,23,0,1", False),
        ("2017-06-29,2017-06-30,2017-07-03,2017-07-05", False),
        ("2017-03-26 00:00,2017-03-26 01:00,2017-03-26 03:00", False),
        ("2017-06-19 16:00,2017-06-19 17:00,2017-06-20 09:00", False),
        ("01/11/2017,01/12/2017,01/01/2018", False),
        ("2017-01-31,2017-02-28,2017-03-31", False),
    ],
)
def test_a_missing_row_does_not_shift_the_periods(tmp_path, read, times, has_gap):
    text = "t,load\n" + "".join(f"{time},1\n" for time in times.split(","))
    ones = read(text, column="load")  # A game that does not take rows by period may have gaps.
    if has_gap:
        with pytest.raises(InputError, match=r"line 4 skips from .* add the missing rows"):
            by_period(tmp_path, text, column="load")
    else:
        assert by_period(tmp_path, text, column="load") == ones


@pytest.mark.parametrize("unit", ["quarter", "month", "day", "hour", "step"])
def test_a_part_of_a_year_may_start_again_but_not_run_backwards(read, unit):
    assert read(f"{unit},year,load\n4,2020,5\n1,2021,6\n", column="load") == [5, 6]
    assert read(f"year,{unit},load\n2020,4,5\n2021,1,6\n", column="load") == [5, 6]
    with pytest.raises(InputError, match="backwards in time, from 4 to 3"):
        read(f"year,{unit},load\n2020,4,5\n2020,3,6\n", column="load")


@pytest.mark.parametrize("unit", ["t", "period", "year", "quarter", "month", "day", "step"])
def test_no_column_of_times_is_taken_for_the_values_of_a_series(tmp_path, unit):
    with pytest.raises(InputError, match=rf"column: \[{unit}, load\]"):
        by_period(tmp_path, f"load,{unit}\n1.5,1\n2.5,2\n", "interp(t, d[:, 0], d[:, 1])")


def test_numbered_days_may_skip_a_weekend(tmp_path):
    assert by_period(tmp_path, "day,load\n4,1\n5,2\n8,3\n", column="load") == [1, 2, 3]


def test_a_blank_line_does_not_shift_the_periods(tmp_path):
    with pytest.raises(InputError, match="line 3 may be a missing value"):
        by_period(tmp_path, "load\n1\n\n2\n3\n", column="load")


def test_the_order_of_samples_does_not_matter(tmp_path):
    FRAME[::-1].to_csv(path := tmp_path / "starts.csv")
    initial = {"distribution": "samples", "values": {"file": str(path), "column": "load"}}
    values = read_config(linear(dim=1, initial=initial)).game.initial.values
    assert np.ravel(values).tolist() == LOAD[::-1]


def test_dates_that_were_saved_as_numbers_are_not_silently_data(read):
    text = "date,load\n42905,1.5\n42906,2.5\n"
    with pytest.raises(InputError, match=r"headed 'date'.*index: true"):
        read(text)
    assert read(text, index=True) == read(text, column="load") == [1.5, 2.5]


def test_a_sheet_has_columns_and_dates_too(tmp_path):
    days = [datetime.datetime(2017, 6, 19, hour) for hour in range(4)]
    rows = [*zip(days, LOAD, ["a", None, 3, "n/a"], [1.125, 1 / 3, 1e-300, 2], strict=True)]
    header = ["when", "Load\n(MW)", "note", 0.5]
    workbook(
        path := tmp_path / "grid.xlsx", A=[["Grid"], [], header, *rows], B=[header, *rows[::-1]]
    )
    assert parameter(path, name="A", column="load (MW)").tolist() == LOAD
    assert parameter(path, name="A", column=0.5).tolist() == [1.125, 1 / 3, 1e-300, 2]
    with pytest.raises(InputError, match="line 4: 'a' is not a finite number"):
        parameter(path, name="A", column="note")
    with pytest.raises(InputError, match="backwards in time"):
        parameter(path, name="B", column="load (MW)")


def test_an_empty_column_of_a_sheet_is_refused(tmp_path):
    workbook(path := tmp_path / "grid.xlsx", A=[["t", "load"], [0], [1]])
    with pytest.raises(InputError, match="the column 'load' has no numbers"):
        parameter(path)


@pytest.mark.parametrize("form", [linear, equations])
@pytest.mark.parametrize(
    ("text", "cause", "keys", "expected"),
    [
        ("t;demand\n0;1.250\n1;2.375\n2;1.125\n", "'1.250' on line 2 may be for decimals or th",
         {"decimal": ","}, [[0, 1250], [1, 2375], [2, 1125]]),
        ("1.234\n950\n", "decimals or thousands", {"decimal": ","}, [1234, 950]),
        ("demand\n1 500\n2 500\n", "thousands or columns", {"decimal": "."}, [1500, 2500]),
        ("demand\n1,5\n2,25\n", "one number or two", {"decimal": ","}, [1.5, 2.25]),
        ("1,5\n2,05\n", "'2,05' may be one number or two", {"decimal": "."}, [[1, 5], [2, 5]]),
        ("0,1\n0.5,2.5\n", "may be a header", {"header": True}, [0.5, 2.5]),
        ("date,2024\n2017-06,1\n2017-07,2\n", "header: true", {"header": True}, [1, 2]),
        ("id,a,b\n1,5,6\n2,7,8\n", "only number the rows", {"index": True}, [[5, 6], [7, 8]]),
    ],
)  # fmt: skip
def test_an_ambiguous_table_is_refused_until_the_config_says(
    tmp_path, form, text, cause, keys, expected
):
    (path := tmp_path / "data.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_config(form(parameters={"A": {"file": str(path)}}))
    assert parameter(path, **keys).tolist() == expected


@pytest.mark.parametrize(
    ("text", "index", "columns"),
    [
        (",bust,boom\nbust,0.6,0.4\nboom,0.1,0.9\n", ["bust", "boom"], ["bust", "boom"]),
        ("a b\nb 0.6 0.4\na 0.1 0.9\n", ["b", "a"], ["a", "b"]),
        (",2,1\nb,0.6,0.4\na,0.1,0.9\n", ["b", "a"], ["2", "1"]),
        (",0,1\n0,0.6,0.4\n1,0.1,0.9\n", ["0", "1"], ["0", "1"]),
        ("# b a\n0.6 0.4\n0.1 0.9\n", [0, 1], ["b", "a"]),
        ("# b a\n0.6,0.4\n0.1,0.9\n", [0, 1], ["b", "a"]),
        ("b,a\n0.6,0.4\n0.1,0.9\n", [0, 1], ["b", "a"]),
        ("Moves\nb,0.6,0.4\na,0.1,0.9\n", ["b", "a"], [0, 1]),
    ],
)  # fmt: skip
def test_the_labels_of_a_table_come_with_its_numbers(tmp_path, text, index, columns):
    (tmp_path / "chain.csv").write_text(text)
    table = read_data_file({"file": "chain.csv"}, "game.regimes.probabilities", tmp_path, {})
    assert (table.index.tolist(), table.columns.tolist()) == (index, columns)
    assert table.to_numpy().tolist() == [[0.6, 0.4], [0.1, 0.9]]


@pytest.mark.parametrize("text", ["b,a\n1.5,2\n", "name,g\nb,1.5\na,2\n"])
def test_a_vector_has_the_labels_along_it(tmp_path, text):
    (tmp_path / "g.csv").write_text(text)
    vector = read_data_file({"file": "g.csv"}, "game.regimes.parameters.g", tmp_path, {})
    assert list(vector.items()) == [("b", 1.5), ("a", 2)]


@pytest.mark.parametrize(("separator", "decimal"), [(",", "."), (";", ","), (" ", ".")])
def test_a_long_table_gives_the_floats_that_were_saved(tmp_path, separator, decimal):
    random = np.random.default_rng(0)
    numbers = random.normal(size=(3000, 2)) * 10.0 ** random.integers(-200, 200, (3000, 2))
    frame = pd.DataFrame(numbers, pd.date_range("2017", periods=3000), ["a", "b"])
    text = frame.to_csv(sep=separator, decimal=decimal, index_label="day")
    last = separator.join(["2030-01-01", "-0", f"-0{decimal}0", "checked"])
    (path := tmp_path / "long.csv").write_text(text)
    assert parameter(path).tobytes() == numbers.tobytes()
    path.write_text(f"{text}{last}\n")
    assert parameter(path).tobytes() == np.vstack([numbers, [0.0, -0.0]]).tobytes()
    path.write_text(f"{text}\n# A comment\n{last.replace('-0' + separator, '5x' + separator)}\n")
    with pytest.raises(InputError, match="line 3004: '5x' is not a finite number"):
        parameter(path)


def test_a_config_without_a_table_is_read_without_pandas():
    script = (
        "import sys; from mfg_tf.config.reading import read_config;"
        "read_config('accurate/dense_12'); print('pandas' in sys.modules)"
    )
    assert python("-c", script, check=True).stdout == "False\n"


@pytest.mark.parametrize(
    ("text", "keys", "cause"),
    [
        (",load\n10,75.5\n11,74.25\n12,72\n", {}, "it has no header"),
        ("load,solar\n1.5,2\n,\n2.5,3\n3.5,4\n", {"column": "load"}, "line 3 may be a missing"),
        ("load\n\n1.5\n2.5\n3.5\n", {}, "line 2 may be a missing"),
        ("country,2020,2021\nFR,75.5,74.25\nDE,1.5,2\n", {}, "header of years"),
        (
            "year,month,load\n2020,1,5\n2020,2,6\n2020,5,7\n",
            {"column": "load"},
            "skips from 2 to 5",
        ),
        ("year,month,load\n2020,3,5\n2020,2,6\n2020,1,7\n", {"column": "load"}, "backwards"),
        (
            "date,time,load\n2020-01-01,10:00,5\n2020-01-01,11:00,6\n2020-01-01,13:00,7\n",
            {"column": "load"},
            "skips from 11:00 to 13:00",
        ),
        ('day,load\n"Friday, May 8, 2020",5\n"Thursday, May 7, 2020",6\n', {}, "backwards"),
        ("year,load\n2021,5\n2022,6\n,11\n", {"column": "load"}, "may be a total"),
        ("date,load\n20200101,5\n20200102,6\n20200105,7\n", {"column": "load"}, "skips from"),
        ("name,load\na,1\nb,2\nc,3\nd,4\ne,5\nAverage,3\n", {}, "may be a total"),
        ("name,load\na,5\nb,6\nAll,11\n", {}, "may be a total"),
    ],
)
def test_a_table_that_would_give_the_wrong_periods_is_refused(tmp_path, text, keys, cause):
    with pytest.raises(InputError, match=cause):
        by_period(tmp_path, text, **keys)


@pytest.mark.parametrize(
    "text",
    [
        '"","load"\n"1",1.5\n"2",2.5\n"4",3.5\n',
        '"x"\n"1" 1.5\n"2" 2.5\n"3" 3.5\n',
        "mois;load\nfévr.-20;1,5\nmars-20;2,5\navr.-20;3,5\n",
        "date,load\n2020-01-01,1.5\n\n2020-01-02,2.5\n2020-01-03,3.5\n",
    ],
)
def test_row_names_and_foreign_months_are_left_out(tmp_path, text):
    assert by_period(tmp_path, text) == [1.5, 2.5, 3.5]


def test_years_with_no_header_are_data_if_a_formula_counts_their_column(tmp_path):
    text, series = ",load\n2020,1.5\n2021,2.5\n", "interp(t + 2020, d[:, 0], d[:, 1])"
    assert by_period(tmp_path, text, series) == [[2020, 1.5], [2021, 2.5]]
