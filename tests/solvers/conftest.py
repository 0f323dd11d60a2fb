import pytest

from solvers.matching import mpl


@pytest.fixture(autouse=True, scope="module")
def mpl_takes_its_own_steps():
    """Test problems are so small that `mpl` would use a Gram matrix, as `bmpl` does."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(mpl, "SMALL_FLOPS", 30 * 20 * 20)
        yield
