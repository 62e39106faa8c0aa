import pytest

from browsers import CHROMIUM, DRIVER, Browser


@pytest.fixture
def browser(tmp_path_factory):
    if not (CHROMIUM and DRIVER):
        pytest.skip("chromium and chromedriver are not on the PATH")
    with Browser(tmp_path_factory.mktemp("profile")) as browser:
        yield browser
