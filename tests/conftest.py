import pytest

from support import Project


@pytest.fixture
def project(tmp_path):
    with Project(tmp_path) as made:
        yield made
    assert "panicked" not in made.log.read_text()


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    """One project for all the tests of a file."""
    with Project(tmp_path_factory.mktemp("shared")) as made:
        yield made
    assert "panicked" not in made.log.read_text()
