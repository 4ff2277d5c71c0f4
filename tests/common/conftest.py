from tests.intervals.conftest import kind

__all__ = ["kind"]
