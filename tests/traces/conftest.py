import pandas as pd
import pytest


@pytest.fixture(scope="module", params=["python", pytest.param("pyarrow", marks=pytest.mark.slow)])
def storage(request):
    """pandas keeps text in pyarrow if that is installed, and otherwise in Python's own strings."""
    with pd.option_context("mode.string_storage", request.param):
        yield
