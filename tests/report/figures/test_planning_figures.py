"""The bundled maker of bicycles, and figures of plants, several roles and periods."""

import pytest
from matplotlib import pyplot as plt

import robustsc as rs
from robustsc.report.map_layout import picture

# Without a flood: 26 weeks of sales, less parts and assembly, less delivery.
CALM = 26 * (100 * (1000 - 260 - 215 - 100) - 45 * 20 - 55 * 25 - 25 * 15)


@pytest.fixture(scope="module")
def design():
    return rs.cases.bikes().optimize()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_a_flood_of_four_weeks_is_met_by_a_second_supplier_and_a_week_of_stock(design):
    # Each of the three starts that is still to come needs 50 and then 100 motors held.
    holding = 150 * 6 * (0.88 * 3 + 0.04 * (1 + 2 + 3))
    # Stock covers the first week of a flood, and the second supplier the other three.
    premium = 0.12 * 300 * 140
    assert design.certificate.objective == pytest.approx(CALM - 14_000 - holding - premium)
    assert design.lanes.signed.all() and not design.sites.fortified.any()


def test_a_long_flood_is_met_by_fortifying_and_the_site_is_not_drawn_as_down():
    bikes = rs.cases.bikes()
    design = bikes.replace(disruptions=bikes.disruptions.assign(duration=12)).optimize()
    assert design.certificate.objective == pytest.approx(CALM - 32_000)
    legend = rs.report.diagram(design, "Flood in week 8").get_legend()
    words = [text.get_text() for text in legend.get_texts()]
    assert words == ["flow", "source", "plant", "hub and market", "market", "fortified"]


@pytest.mark.parametrize(
    ("period", "down", "supplier"), [(10, 0, "Brno"), (11, 1, "Porto"), (15, 0, "Brno")]
)
def test_a_diagram_shows_one_period(design, period, down, supplier):
    sites, legs = picture(design, "Flood in week 11", period)
    assert sites.loss["Brno motors"] == down
    assert list(legs.origin[legs.origin.str.endswith("motors")]) == [f"{supplier} motors"]
    assert list(sites.layer) == [0, 0, 0, 1, 2, 3, 3]


def test_a_period_that_is_not_there_is_refused(design):
    with pytest.raises(ValueError, match="'27' is not a period"):
        rs.report.diagram(design, period=27)
    with pytest.raises(ValueError, match="has no periods"):
        rs.report.plot_periods(rs.cases.small().optimize())


def test_the_plot_of_periods_follows_the_worst_scenario(design):
    ax = rs.report.plot_periods(design)
    assert ax.get_title() == "Flood in week 14"
    assert list(ax.lines[0].get_ydata()[10:14]) == pytest.approx([0, 50, 100, 0])
    assert [patch.get_x() for patch in ax.patches[2:]] == [12.5, 13.5, 14.5, 15.5]


def test_the_plot_of_exposure_gives_each_name_its_own_place_however_many_there_are():
    table = rs.network.exposure(rs.cases.random_supply_base(products=3, tiers=2))
    table = table.assign(time_to_survive=0.0, recovery_time=1.0)
    for count in (0, 6, 40):
        ax = rs.report.plot_exposure(table, count)
        assert len({text.xyann for text in ax.texts}) == count
    assert not rs.report.plot_exposure(table.assign(time_to_survive=2.0)).texts
    plt.close("all")
