import pytest

from tutorials.run import TUTORIALS, run


@pytest.mark.quick("1_first_forecast", "2_updating", "3_chapter_examples", "6_counts_and_amounts", "10_planning")
# Reduced sizes need not converge, but nothing else may warn.
@pytest.mark.filterwarnings("ignore::dhm.InferenceWarning")
@pytest.mark.parametrize("tutorial", TUTORIALS, ids=lambda path: path.stem)
def test_a_tutorial_runs_at_reduced_size_and_draws_labelled_figures(tutorial, tmp_path):
    _, figures = run(tutorial, tmp_path, quick=True)
    assert figures
    for figure in figures:
        assert figure.get_supxlabel() or any(axes.get_xlabel() for axes in figure.axes)
        assert figure.get_supylabel() or any(axes.get_ylabel() for axes in figure.axes)
