import pytest

import jaxsurv as js


@pytest.fixture
def kidney():
    data = js.datasets.load("kidney")
    return data.assign(female=1 * (data["sex"] == "female"))


@pytest.fixture
def cgd():
    data = js.datasets.load("cgd")
    return data.assign(w=data["height"] / 100)
