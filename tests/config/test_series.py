"""A series, as the programs that people use save one."""

import zipfile

import numpy as np
import pandas as pd
import pytest

import mfg_tf
from mfg_tf import InputError
from tests.support.files import workbook
from tests.support.games import tracking_cost

TIMES, DEMAND = [0, 0.5, 1], [1500, 3500, 2500]
FRAME = pd.DataFrame({"t": TIMES, "demand": DEMAND})
RIGHT = tracking_cost(target=lambda t: np.interp(t, TIMES, DEMAND))


def summary_with_series(path, columns=(0, 1), **keys):
    series = "interp(t, data[:, {}], data[:, {}])".format(*columns)
    game = {"states": ["x"], "controls": ["u"], "initial": {"x": 1}, "dynamics": {"dx": "u * dt"}}
    game |= {"parameters": {"data": {"file": str(path)} | keys}}
    game |= {"running_cost": f"u^2 + (x - {series})^2"}
    return mfg_tf.solve({"game": game, "time_steps": 50}).summary


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        FRAME.to_csv(),
        FRAME.to_csv(index=False, sep=";", decimal=","),
        FRAME.to_csv(index=False, sep="\t", header=False),
        FRAME.to_string(index=False),
        '"","t","demand"\n"1",0,1500\n"2",0.5,3500\n"3",1,2500\n',
        "# t demand\n0.0e+00 1.5e+03\n5.0e-01 3.5e+03\n1.0e+00 2.5e+03\n",
        "Demand, by time\n\nt,demand,\n0,1500,\n0.5,3500,\n1,2500,\n,,\n",
    ],
)
def test_a_series_has_its_value(tmp_path, text, encoding, newline):
    (path := tmp_path / "data.csv").write_bytes(text.replace("\n", newline).encode(encoding))
    assert summary_with_series(path)["cost"] == pytest.approx(RIGHT)


@pytest.mark.parametrize(
    ("text", "cause", "keys"),
    [
        ('"t" "demand"\n"1" 0 1500\n"2" 0.5 3500\n"3" 1 2500', "shorter than", {"index": True}),
        (FRAME.reset_index().to_csv(index=False), "headed 'index'", {"index": True}),
        (FRAME.to_csv(header=False), "only number the rows", {"index": True}),
        ("t,demand\n0,1 500\n0.5,3 500\n1,2 500", "thousands", {"decimal": "."}),
        ("t;demand\n0;1\u202f500\n0,5;3\u202f500\n1;2\u202f500", "thousands", {"decimal": ","}),
        ("t;demand\n0;1.500\n0,5;3.500\n1;2.500", "mix commas and points", {"decimal": ","}),
        ('t,demand\n0,"1,500"\n0.5,"3,500"\n1,"2,500"', "thousands", {"decimal": "."}),
        ("demand,time\n1500,0\n3500,0.5\n2500,1", "their order", {"column": ["time", "demand"]}),
        ("t,2024\n0,1500\n0.5,3500\n1,2500", "header: true", {"header": True}),
    ],
)
def test_what_is_in_doubt_is_refused_until_the_config_says(tmp_path, text, cause, keys):
    (path := tmp_path / "data.csv").write_text(text, "utf-8")
    with pytest.raises(InputError, match=cause):
        summary_with_series(path)
    assert summary_with_series(path, **keys)["cost"] == pytest.approx(RIGHT)


def test_a_game_that_allows_for_an_index_goes_on_working(tmp_path):
    FRAME.reset_index().to_csv(path := tmp_path / "data.csv", index=False)
    with pytest.warns(UserWarning, match="first column .* is read as data"):
        assert summary_with_series(path, columns=(1, 2))["cost"] == pytest.approx(RIGHT)
    assert summary_with_series(path, columns=(1, 2), index=False)["cost"] == pytest.approx(RIGHT)


def test_thousands_beside_whole_numbers_are_not_taken_for_decimals(tmp_path):
    (text := tmp_path / "data.csv").write_text("0;1.500\n1;950\n")
    workbook(sheet := tmp_path / "data.xlsx", A=[[0, 1500], [0.5, 3500], [1, "2,500"]])
    for path in (text, sheet):
        with pytest.raises(InputError, match="which mark is for decimals"):
            summary_with_series(path)
    assert summary_with_series(sheet, decimal=".")["cost"] == pytest.approx(RIGHT)


def test_a_formula_whose_value_is_empty_text_is_a_blank_cell(tmp_path):
    workbook(tmp_path / "typed.xlsx", A=[*zip(TIMES, DEMAND, strict=True), ['=""']])
    with (
        zipfile.ZipFile(tmp_path / "typed.xlsx") as typed,
        zipfile.ZipFile(path := tmp_path / "data.xlsx", "w") as saved,
    ):
        for name in typed.namelist():  # As Excel saves it.
            saved.writestr(name, typed.read(name).replace(b'<c r="A4">', b'<c r="A4" t="str">'))
    assert summary_with_series(path)["cost"] == pytest.approx(RIGHT)
