"""Matrices in files, as other programs save them."""

import zipfile

import numpy as np
import pytest
from scipy import io, sparse

from mfg_tf import InputError
from mfg_tf.config.reading import read_config
from tests.support.files import parameter, workbook
from tests.support.games import equations, linear, problem_of

A = np.array([[1.5, -2], [0.25, 1000]])


WRITERS = {
    "dense.mat": lambda path: io.savemat(path, {"A": A}),
    "sparse.MAT": lambda path: io.savemat(path, {"A": sparse.csc_array(A)}, do_compression=True),
    "dense.npz": lambda path: np.savez_compressed(path, A),
    "sparse.npz": lambda path: sparse.save_npz(path, sparse.csr_array(A)),
    "dense.mtx": lambda path: io.mmwrite(path, A),
    "sparse.mtx": lambda path: io.mmwrite(path, sparse.coo_array(A)),
    "plain.xlsx": lambda path: workbook(path, A=A),
    "labelled.xlsx": lambda path: workbook(
        path, A=[["My matrix"], [], [None, "a", "b"], ["a", *A[0], "checked"], ["b", *A[1]]]
    ),
    "frame.xlsx": lambda path: workbook(path, A=[[None, 0, 1], [0, *A[0]], [1, *A[1]]]),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_matrix_is_read_and_its_file_cut_short_is_refused(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    np.testing.assert_array_equal(parameter(path), A)
    path.write_bytes(path.read_bytes()[:-12])
    with pytest.raises(InputError, match=f"game.parameters.A.file: .*{name}"):
        parameter(path)


def test_matrix_market_is_known_by_its_first_line(tmp_path):
    text = "%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n1 1 1.5\n2 1 3\n"
    (path := tmp_path / "theta.txt").write_text(text)
    assert parameter(path).tolist() == [[1.5, 3], [3, 0]]


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("two.mat", lambda path, **arrays: io.savemat(path, arrays)),
        ("two.npz", np.savez),
        ("two.xlsx", workbook),
    ],
)
def test_one_of_several_arrays_must_be_named(tmp_path, name, write):
    write(path := tmp_path / name, drift=A, noise=2 * A)
    np.testing.assert_array_equal(parameter(path, name="noise"), 2 * A)
    with pytest.raises(InputError, match=r"\['drift', 'noise'\]; choose one"):
        parameter(path)
    with pytest.raises(InputError, match="did you mean 'noise'"):
        parameter(path, name="noize")


def test_what_is_no_matrix_of_real_numbers_is_refused(tmp_path):
    io.savemat(tmp_path / "complex.mat", {"A": 1j * A})
    io.savemat(tmp_path / "struct.mat", {"A": {"field": A}})
    np.savez(tmp_path / "pickle.npz", np.array([{}]))
    workbook(tmp_path / "formula.xlsx", A=[[1, "=A1 + 1"], [2, "=A2 + 1"]])
    banner = "%%MatrixMarket matrix coordinate real general"
    (tmp_path / "huge.mtx").write_text(f"{banner}\n1000000 1000000 1\n1 1 1\n")
    with zipfile.ZipFile(tmp_path / "bomb.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.npy", bytes(200_000_008), compresslevel=1)
    causes = {"complex": "real numbers", "struct": "real numbers", "pickle": "not a .npz"}
    causes |= {"formula": "row 1 has a formula with no value", "huge": "expands", "bomb": "expands"}
    for stem, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            parameter(next(tmp_path.glob(f"{stem}.*")))


@pytest.mark.parametrize(
    ("text", "mean"), [("0,1\n10,20\n11,21\n12,22\n", [11, 21]), ("0\n10\n11\n12\n", [11])]
)
def test_a_header_of_column_numbers_is_never_silently_a_sample(tmp_path, text, mean):
    (path := tmp_path / "starts.csv").write_text(text)

    def samples(**keys):
        return {"distribution": "samples", "values": {"file": str(path)} | keys}

    def start(**keys):
        return problem_of(linear(dim=len(mean), initial=samples(**keys))).initial.mean.tolist()

    assert start(header=True) == mean
    assert start(header=False) != mean
    with pytest.raises(InputError, match=r"may be a header.*header: true"):
        start()
    with pytest.raises(InputError, match=r"may be a header.*header: true"):
        read_config(equations(initial={"x": samples()}))


@pytest.mark.parametrize(
    "text", ["0,1\n0,0\n", "0\n0.5\n1\n", "1,2\n3.5,4\n", "0,1.0\n5,6\n7,8\n9,9"]
)
def test_a_first_row_that_no_program_would_write_as_a_header_is_data(tmp_path, text):
    (path := tmp_path / "A.csv").write_text(text)
    assert len(parameter(path)) == len(text.split())
