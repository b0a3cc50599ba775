import pytest

from popbias_gym import Results


@pytest.fixture(autouse=True)
def no_benchmark_report(monkeypatch):
    """It takes longer to draw than these runs take to play, and has tests of its own."""
    monkeypatch.setattr(Results, "write_report", lambda _, path, **__: path.write_text("report"))
