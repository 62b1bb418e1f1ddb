"""Data files, as the tests write and read them."""

import numpy as np
import openpyxl

from mfg_tf.config.reading import read_config
from tests.support.games import linear


def parameter(path, **keys):
    config = read_config(linear(parameters={"A": {"file": str(path)} | keys}))
    return np.asarray(config.game.parameters["A"])


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(list(row))
    book.save(path)
