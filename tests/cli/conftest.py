import pytest

from pyssf.cli.commands import read_file
from pyssf.cli.options import parser


@pytest.fixture
def read(tmp_path):
    """Read content as the command line does, and raise if a series fails."""

    def run(content, *flags, notes=None):
        (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        options = parser().parse_args(["adjust", str(tmp_path / "file"), *flags])
        series = read_file(options, [] if notes is None else notes)
        if series.failures:
            raise ValueError(str(series.failures))
        return series.as_pandas()

    return run
