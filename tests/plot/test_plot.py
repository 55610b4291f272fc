import io
from itertools import pairwise

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from systems import failure, fold, no_boundary, scalar, smib, threshold

import margins_casadi as mc
from margins_casadi import plot


@pytest.fixture
def ax():
    return Figure().subplots()


def shaded(ax, point):
    return ax.collections[0].get_paths()[0].contains_point(point)


@pytest.mark.slow
def test_the_region_is_shaded_on_the_right_side_and_the_ball_is_the_metrics(ax):
    problem = threshold(lambda p: p[0] + p[1], [0.0, 0.0], names=["$a^", "_b"])
    result = mc.safety_margin(problem, metric=[1, 4], starts=1)
    assert plot.region(problem, result, ax=ax) is ax
    boundary, ball = (line.get_xydata() for line in ax.get_lines()[:2])
    assert boundary.sum(axis=1) == pytest.approx(1, abs=5e-3)
    assert np.sqrt(ball**2 @ [1, 4]) == pytest.approx(2 / np.sqrt(5), rel=1e-4)
    assert [shaded(ax, p) for p in ((0.47, 0.47), (0.53, 0.53), (-1, -0.5), (1.8, 0.9))] == [
        True,
        False,
    ] * 2
    ax.figure.savefig(io.BytesIO())  # "$a^" is not valid mathematics
    assert ax.get_ylabel() == "_b"


def test_the_region_is_shaded_all_round_a_sharp_corner(ax):
    problem = mc.load_model("wedge")
    plot.region(problem, mc.safety_margin(problem, tol=1e-3), ax=ax)
    # The lost wedge has its tip at (1, 0.15), and opens towards the right.
    angles = np.radians(np.arange(60, 301, 20))
    assert all(shaded(ax, (1 + 0.2 * np.cos(a), 0.15 + 0.2 * np.sin(a))) for a in angles)
    assert not shaded(ax, (1.8, 0.15))


def test_a_sudden_rise_is_drawn_without_an_overshoot(ax):
    problem = mc.load_model("allee_small")
    plot.two_sides(problem, mc.safety_margin(problem, tol=1e-3), ax=ax)
    assert ax.get_lines()[0].get_ydata().max() == pytest.approx(1, abs=1e-3)


def test_contours_reach_the_greatest_g(ax):
    problem = smib().replace(bounds=([1.8, 1.3], [1.9, 1.6]))
    plot.g_contours(problem, samples=4, ax=ax)
    assert ax.collections[0].zmax == pytest.approx(0.130293514, rel=1e-4)
    assert ax.figure.axes[1].get_ylabel() == "G"


def test_sensitivities_follow_their_closed_form(ax):
    problem = scalar(lambda x, p: -p[0] * x, lambda p: p[1], [2, 3], names=["rate", "start"])
    plot.sensitivities(problem, {"_one": [1, 3], "two": [2, 3]}, parameter="rate", ax=ax)
    t, values = ax.get_lines()[1].get_data()
    assert values == pytest.approx(-3 * t * np.exp(-2 * t), abs=1e-3)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["_one", "two"]
    assert len({to_rgb(line.get_color()) for line in ax.get_lines()}) == 2


def test_the_basin_boundary_passes_through_the_saddle(ax):
    plot.phase_portrait(smib(), limits=((1.5, 2.6), (-0.4, 0.4)), ax=ax)
    angle, speed = ax.get_lines()[0].get_data()
    order = np.argsort(speed)
    assert np.interp(0, speed[order], angle[order]) == pytest.approx(
        np.pi - np.arcsin(1.5 / 1.9), abs=5e-3
    )


def test_two_sides_part_and_summaries_show_the_numbers():
    problem = smib()
    result = mc.safety_margin(problem, starts=1)
    ax = plot.two_sides(problem, result)
    inside, outside = (line.get_ydata() for line in ax.get_lines()[:2])
    assert inside[-1] == pytest.approx(np.arcsin(1.5051 / 1.8968), abs=1e-2)
    assert outside[-1] > 2 * np.pi
    assert [bar.get_width() for bar in plot.shares(result).patches] == pytest.approx(
        [0.72, 0.28], abs=1e-2
    )
    assert plot.convergence(result, reference=0.00601254).get_lines()[0].get_ydata()[-1] < 1e-5
    ax = plot.ranking({"none": failure(mc.safety_margin, no_boundary()), "smib": result})
    assert [text.get_text() for text in ax.texts] == ["0.006013", "no_boundary"]


@pytest.mark.parametrize("margin", [0.0035, 0.017, 0.175])
def test_the_ticks_of_a_ranking_stay_apart_beside_long_names(margin):
    result = mc.safety_margin(threshold(lambda p: p[0] / margin, [0.0]), tol=1e-2)
    figure = Figure(figsize=(6, 2.5), layout="constrained")
    ax = plot.ranking({"bus 209, opening 207-209-1": result}, ax=figure.subplots())
    figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert min(right.x0 - left.x1 for left, right in pairwise(boxes)) > 8


def test_two_sides_of_a_fold(ax):
    plot.two_sides(fold(), mc.safety_margin(fold(), starts=1, tol=1e-2), ax=ax)
    assert "fold" in ax.get_legend().get_texts()[1].get_text()


@pytest.mark.parametrize(
    ("draw", "cause"),
    [
        (lambda: plot.region(no_boundary()), "exactly 2 parameters"),
        (lambda: plot.g_contours(no_boundary()), "exactly 2 parameters"),
        (lambda: plot.phase_portrait(no_boundary()), "exactly 2 states"),
        (lambda: plot.region(smib(), limits=(1, 2)), "limits must be"),
        (lambda: plot.sensitivities(smib(), state="y"), "no state 'y'"),
        (lambda: plot.sensitivities(smib(), [1, 2, 3]), "length 2"),
        (lambda: plot.shares(failure(mc.safety_margin, no_boundary())), "no margin to draw"),
    ],
)
def test_bad_input(draw, cause):
    with pytest.raises(ValueError, match=cause):
        draw()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.slow
def test_a_point_on_a_ray_is_not_drawn_as_a_margin(ax):
    problem = threshold(lambda p: p[0] + p[1], [0.0, 0.0])
    plot.region(problem, mc.boundary_point(problem, [1, 0]), ax=ax)
    assert legend(ax)[2:4] == ["distance 1 along the ray", "boundary point"]
    assert all(len(line.get_xdata()) <= 2 for line in ax.get_lines()[1:])  # no ball


def test_two_sides_tell_the_outcomes_that_they_show(ax):
    result = mc.boundary_point(threshold(lambda p: p, [0.0]))
    plot.two_sides(threshold(lambda p: p / 2, [0.0]), result, ax=ax)
    assert legend(ax)[:2] == ["just inside: recovers", "just outside: recovers"]


def test_two_sides_use_the_results_integrator(ax):
    """At the default tolerance these two values have one fate."""
    problem, tight = smib([1.9, 1.507082]), mc.Integrator(rtol=1e-13)
    result = mc.boundary_point(problem, [0, 1], integrator=tight)
    assert (
        mc.simulate(problem, result.point).outcome == mc.simulate(problem, result.outside).outcome
    )
    plot.two_sides(problem, result, ax=ax)
    assert legend(ax)[:2] == ["just inside: recovers", "just outside: lost"]


@pytest.mark.parametrize(
    "values", [[0.5, 0.5 + 1e-11], [0.5, 0.5], {1: [0.5], "1": [0.6]}], ids=str
)
def test_every_value_gets_its_line(values, ax):
    plot.sensitivities(threshold(lambda p: p, [0.0]), values, ax=ax)
    assert len(ax.get_lines()) == len(legend(ax)) == 2
    assert isinstance(values, dict) or len(set(legend(ax))) == 2
