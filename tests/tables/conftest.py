import numpy as np
import pytest

import stoichjax as sj


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a file."""

    def run(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return sj.read_table(path, **options)

    return run


@pytest.fixture
def triples():
    """The (series, time, value) of each measurement in a column."""

    def listed(data, column):
        found = data.measurements(column)
        names = np.array(data.series_names)[found.series]
        return list(zip(names.tolist(), found.time.tolist(), found.value.tolist(), strict=True))

    return listed
