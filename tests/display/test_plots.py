import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import dnmf
from tests.support.matrices import planted

FRAME = pd.DataFrame(planted()).add_prefix(r"$\no$")


@pytest.fixture(scope="module")
def result():
    yield dnmf.fit(FRAME, 5)
    plt.close("all")


def test_convergence_of_several_results_on_given_axes(result):
    other, ax = dnmf.fit(FRAME, 5, solver="mu", max_iter=9), plt.subplots()[1]
    assert result.plot_convergence(other, ax=ax, x="seconds") is ax
    assert list(ax.lines[1].get_ydata()) == [record.relative_error for record in other.history]


def test_top_terms_are_drawn_as_text(result):
    axes = result.plot_top_terms(4, components=[3])
    axes.flat[0].figure.canvas.draw()
    assert [bar.get_width() for bar in axes.flat[0].patches] == sorted(result.H[3])[:-5:-1]


def test_images_come_from_the_factor_that_has_their_size(result):
    for shape, pixels in (((6, 10), result.H[0]), ((20, 10), result.W[:, 0])):
        mosaic = result.plot_images(shape, order="F").images[0].get_array()
        expected = pixels.reshape(shape, order="F") / pixels.max()
        np.testing.assert_allclose(mosaic[: shape[0], : shape[1]], expected)
    with pytest.raises(dnmf.InputError, match="does not match"):
        result.plot_images((7, 7))
