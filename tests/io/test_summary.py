import json

import numpy as np
import pytest

from amrmg.errors import InputError
from amrmg.io.summary import write_summary
from amrmg.parallel.communicator import Communicator


def test_json_is_strict(tmp_path):
    path = tmp_path / "summary.json"
    write_summary(path, {"residuals": np.array([1, np.nan]), "u": {"max": np.inf}, "n": np.int64(3)}, Communicator())
    assert json.loads(path.read_text()) == {"residuals": [1, None], "u": {"max": None}, "n": 3}


def test_a_failed_rename_leaves_no_temporary_file(tmp_path):
    path = tmp_path / "summary.json"
    path.mkdir()
    with pytest.raises(InputError, match="Is a directory"):
        write_summary(path, {}, Communicator())
    assert list(tmp_path.iterdir()) == [path]
