"""Each page in a real browser without a network: at a desk, on a phone and on paper."""

import re
import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import robustsc as rs
from robustsc.cases.bundled import starter
from tests.marks import every_other
from tests.network.cases import two_plants
from tests.network.methods.test_realised_risk import newsvendor

BOLD, FORMULA, BREAKOUT = "<b>x</b>", "=1+1", "</script><b>" + "long" * 20
# The width of an A4 sheet within its margins.
DESK, PHONE, PAPER = 1200, 360, 718


def renamed(model, *names):
    odd = dict(zip(names, (BOLD, FORMULA, BREAKOUT), strict=True))
    return type(model)(**{name: frame.replace(odd) for name, frame in model.tables.items()})


def bikes():
    return renamed(rs.cases.bikes(), "Poznan frames", "Milan", "Flood in week 14")


def plants():
    sites = two_plants().sites.assign(fixed_cost=[1, 50, 0], recovery_time=[1, 6, None])
    return renamed(two_plants({"mean": 20, "price": 20}, sites=sites), "Near", "Far", "flood")


def many_shops():
    """2,000 sites between Spain and Poland."""
    rng = np.random.default_rng(0)
    names = [BOLD, FORMULA, "Lyon", *(f"Shop {k}" for k in range(1997))]
    along = np.append([0.1, 0.9, 0.5], rng.uniform(size=1997))
    sites = {
        "site": names,
        "role": ["source"] * 3 + ["market"] * 1997,
        "latitude": 40 + 12 * along + rng.normal(0, 1, 2000),
        "longitude": -4 + 24 * along + rng.normal(0, 1, 2000),
    }
    nearest = np.abs(along[3:, None] - along[:3]).argmin(axis=1)
    routes = {"origin": np.array(names)[nearest], "destination": names[3:], "unit_cost": 1}
    return rs.Network(sites, routes, {"market": names[3:], "mean": 10})


def game(model, *names):
    return lambda path: rs.report.write_html(renamed(model(), *names).optimize(), path)


def outages():
    """Bikes, with four more scenarios whose names tell nothing."""
    network = rs.cases.bikes()
    more = pd.DataFrame(
        [
            {"scenario": "s12", "site": "Lyon", "start": "20", "duration": 2},
            {"scenario": "s13", "site": "Venlo assembly", "start": "9", "duration": 8},
            {"scenario": "s14", "site": "Poznan frames", "start": "3", "duration": 3, "loss": 0.5},
            {"scenario": "s15", "origin": "Lyon", "destination": "Milan", "start": "26"},
        ]
    )
    names = [*network.scenarios.scenario, *more.scenario]
    scenarios = {"scenario": names, "probability": [0.84, *[0.04] * 3, *[0.01] * 4]}
    return network.replace(scenarios=scenarios, disruptions=pd.concat([network.disruptions, more]))


def any_start():
    """Either plant may fail for two periods, from any of 40."""
    hits = pd.DataFrame(
        {"scenario": f"{site} down from {start}", "site": site, "start": start, "duration": 2}
        for site in ("Near", "Far")
        for start in range(1, 41)
    )
    chances = [0.76, *[0.005] * 40, *[0.001] * 40]
    demand = {"market": "Shop", "period": list(range(1, 41)), "mean": 20, "price": 20}
    scenarios = {"scenario": ["calm", *hits.scenario], "probability": chances}
    return two_plants().replace(demand=demand, scenarios=scenarios, disruptions=hits)


@cache
def template(folder):
    """The workbook of `robustsc init`, and the folder `plan` with its cautious design."""
    starter().write(folder / "net.xlsx")
    network = rs.Network.read(folder / "net.xlsx")
    (folder / "plan").mkdir()
    network.optimize(rs.risk.CVaR(0.9)).save(folder / "plan/design.json")
    return network, folder / "plan"


def of_plan(write, analysis, **options):
    def page(path):
        network, plan = template(path.parent)
        write(analysis(network, plan, **options), network, path)

    return page


@cache
def safe_bikes():
    return rs.cases.bikes().optimize(rs.risk.CVaR(0.9))


def of_bikes(write, analysis):
    return lambda path: write(analysis(network := rs.cases.bikes()), network, path)


def design(make):
    return lambda path: rs.report.write_html(make(), path)


def comparison(make, **options):
    return lambda path: rs.report.write_comparison(rs.network.compare(make(), **options), path)


def fortified():
    sites = two_plants().sites.assign(fortify_cost=[1, None, None])
    return two_plants(sites=sites).optimize(ambiguity=rs.ambiguity.Ellipsoid(0.02))


STORIES = {
    "outages": design(lambda: outages().optimize()),
    "any start": design(lambda: any_start().optimize()),
    "fortified": design(fortified),
    "gear-pin": design(lambda: rs.cases.gear_pin().optimize()),
    "first release": design(
        lambda: rs.Design.load(Path(__file__).parents[2] / "data/version_1/network.json")
    ),
    "plan": lambda path: rs.report.write_html(rs.Design.load(template(path.parent)[1]), path),
    "stress of plan": of_plan(rs.report.write_stress, rs.network.stress, draws=20),
    "exposure of plan": of_plan(rs.report.write_exposure, rs.network.exposure),
    "safe bikes": design(safe_bikes),
    "stress of safe bikes": of_bikes(
        rs.report.write_stress, lambda own: rs.network.stress(own, safe_bikes())
    ),
    "exposure of bikes": of_bikes(rs.report.write_exposure, rs.network.exposure),
    "exposure of safe bikes": of_bikes(
        rs.report.write_exposure, lambda own: rs.network.exposure(own, safe_bikes())
    ),
    "any failure": design(lambda: starter().optimize_worst_case(1)),
    "sampled": design(lambda: starter().optimize(samples=5)),
    "gear-pin compared": comparison(rs.cases.gear_pin, risk_over="disruptions"),
    "template compared": comparison(
        rs.cases.small,
        designs={"designs/2027/only_the_western_depot": ["Lyon DC"]},
        risk_over="disruptions",
    ),
    "spread compared": comparison(newsvendor),
}
PAGES = {
    "periods": lambda path: rs.report.write_html(bikes().optimize(), path),
    "layers": lambda path: rs.report.write_html(plants().optimize(), path),
    "crowded": lambda path: rs.report.write_html(many_shops().optimize(), path),
    "comparison": lambda path: rs.report.write_comparison(rs.network.compare(plants()), path),
    "stress": lambda path: rs.report.write_stress(
        rs.network.stress(plants(), [BOLD, FORMULA], draws=50), plants(), path
    ),
    "exposure": lambda path: rs.report.write_exposure(
        rs.network.exposure(plants()), plants(), path
    ),
    "opportunistic": game(lambda: rs.cases.random_opportunistic(2, 2, 4), "2-1", "2-2", "1-1"),
    "resellers": game(lambda: rs.cases.random_resellers(1, 1, 2, periods=1), "R1", "New1", "s2"),
    "closed_loop": game(lambda: rs.cases.random_closed_loop(1, 1, 2), "M1", "New1", "s2"),
}


@pytest.fixture(scope="module")
def browser():
    browsers = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("chromium is not installed")
    with browsers.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium).new_context(offline=True)


@pytest.fixture
def opened(browser, tmp_path_factory):
    """No page may complain, or ask for anything but itself."""
    page, complaints, requests, shown = browser.new_page(), [], [], set()
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", lambda error: complaints.append(error))
    page.on("request", lambda request: requests.append(request.url))

    def show(name):
        if not (path := tmp_path_factory.getbasetemp() / f"{name}.html").exists():
            (PAGES | STORIES)[name](path)
        page.set_viewport_size({"width": DESK, "height": 800})
        page.goto(path.as_uri())
        shown.add(page.url)
        return page

    yield show
    assert (complaints, set(requests)) == ([], shown)
    page.close()


def texts(page, selector):
    return [" ".join(text.split()) for text in page.locator(selector).all_text_contents()]


def chosen(page, scenario):
    page.select_option("#scenario", label=scenario)
    return page


def marked(page, kind):
    """The names of the sites that the map marks so."""
    return {text.partition(":")[0] for text in texts(page, f"#network .{kind} title")}


def widths(page):
    """Of the legs on the map, by their words."""
    return dict(
        page.evaluate("""[...document.querySelectorAll("#network .leg")].map(
            leg => [leg.textContent, Number(leg.getAttribute("stroke-width"))])""")
    )


def rows(page, section):
    """The cells of the rows that can be seen in a section's first table."""
    own = page.locator(f"{section} table").first.locator("tbody tr:visible")
    return own.evaluate_all("""rows => rows.map(
        row => [...row.querySelectorAll("td")].map(cell => cell.innerText.trim()))""")


def scrolls_sideways(page):
    return page.evaluate("""[document.documentElement, ...document.querySelectorAll(".wide")].some(
        box => box.scrollWidth > box.clientWidth)""")


def labels(page):
    """The names on the map, with their boxes."""
    return dict(
        page.evaluate("""[...document.querySelectorAll("#network text")].map(
            text => [text.textContent, text.getBoundingClientRect().toJSON()])""")
    )


@pytest.mark.parametrize("name", every_other(PAGES))
def test_a_page_fits_a_desk_a_phone_and_paper_and_names_stay_text(opened, name):
    page = opened(name)
    text = page.inner_text("body")
    assert BOLD in text
    assert FORMULA in text
    assert page.locator("b").count() == 0
    assert not re.search(r"\b(nan|inf)\b|\w\(\w*=|\(\)|[a-z]_[a-z]", text)
    assert re.fullmatch(r"Network: .+ sites.*\)\. Designs?: .+\.", page.inner_text("#subject"))
    assert 1 <= page.locator(".findings li").count() <= 3
    for link in page.locator("a").all():
        assert page.locator(link.get_attribute("href")).count() == 1
    for width, media in ((DESK, "screen"), (PHONE, "screen"), (PAPER, "print")):
        page.emulate_media(media=media)
        page.set_viewport_size({"width": width, "height": 800})
        page.evaluate("new Promise(done => requestAnimationFrame(done))")
        assert not scrolls_sideways(page)
        assert page.locator(".headline").bounding_box()["y"] < 140
    assert not page.locator("button:visible").count()
    assert 1 <= len(re.findall(rb"/Type /Page\b", page.pdf(format="A4"))) <= 5


@pytest.mark.parametrize("name", ["resellers", "closed_loop"])
def test_a_phone_keeps_every_column_of_a_game(opened, name):
    page = opened(name)
    page.set_viewport_size({"width": PHONE, "height": 800})
    assert page.locator("#markets th:visible").count() == page.locator("#markets th").count() > 3


def test_the_map_draws_each_scenarios_flows(opened):
    page = opened("layers")
    for scenario, expected in (
        ("calm", [f"{BOLD} → Shop: 12", f"{FORMULA} → Shop: 8"]),
        (BREAKOUT, [f"Lost: {BOLD} → Shop, was 12", f"Raised: {FORMULA} → Shop, from 8 to 20"]),
    ):
        page.select_option("#scenario", label=scenario)
        assert sorted(page.locator("#network .leg title").all_text_contents()) == expected
    assert texts(page, "#network .hit title") == [f"{BOLD}: source {BOLD} is down"]
    assert page.locator("b").count() == 0


def test_coasts_lie_where_they_should(opened):
    page = opened("periods")
    is_on_land = page.evaluate("""() => {
        const at = name => sites.find(site => site.name === name);
        const [porto, lyon, hamburg] = ["Porto motors", "Lyon", "Hamburg"].map(at);
        const land = document.querySelector(".land");
        const atlantic = { x: 2 * porto.x - lyon.x, y: porto.y };
        const northSea = { x: lyon.x, y: hamburg.y - (lyon.y - hamburg.y) / 4 };
        return [lyon, at("Brno motors"), atlantic, northSea].map(
            ({ x, y }) => land.isPointInFill(new DOMPoint(x, y)));
    }""")
    assert is_on_land == [True, True, False, False]
    assert len(page.locator(".border").get_attribute("d")) > 1000


def test_two_thousand_sites_stay_readable_and_can_be_found(opened):
    page = opened("crowded")
    assert page.locator("#network .site").count() == 2000
    assert set(labels(page)) == {BOLD, FORMULA, "Lyon"}
    page.click("#closer")
    assert page.locator("#network .site").count() < 2000
    page.fill("#find", "shop 1234")
    assert "Shop 1234: market\nReceives 10" in page.inner_text("#picked")
    page.click("#closer")
    boxes = labels(page)
    assert "Shop 1234" in boxes
    assert len(boxes) > 10
    left, top, right, bottom = np.array(
        [[box[side] for side in ("left", "top", "right", "bottom")] for box in boxes.values()]
    ).T
    # A box is a little taller than its letters.
    is_apart = (left >= right[:, None] - 1) | (top >= bottom[:, None] - 4)
    assert (is_apart | is_apart.T | np.eye(len(boxes), dtype=bool)).all()
    page.click("#all")
    assert page.locator("#network .site").count() == 2000


@pytest.mark.long
def test_a_stress_test_is_of_the_cautious_plan(opened):
    assert "995,600" in opened("safe bikes").inner_text(".figures")
    page = opened("stress of safe bikes")
    assert "In the worst of the draws, profit is 995,600." in page.inner_text(".findings")


def test_every_page_tells_one_story_of_an_outage(opened):
    story = "If it starts in period 18, the worst time, that loses 239,400."
    opening = opened("safe bikes").inner_text(".findings")
    assert f"{story} None of the scenarios that the design was made for has that" in opening
    assert "falls by 16,100" in opening and "down in periods 8 to 11" in opening
    assert story in opened("exposure of safe bikes").inner_text(".findings")
    worst = rows(opened("stress of safe bikes"), "#failures")[0]
    assert worst[:4] == ["Brno motors", "18", "84.6%", "239,400"]


def test_exposure_without_a_design_waits_for_the_second_supplier_too(opened):
    found = opened("exposure of bikes").inner_text(".findings")
    assert "An outage at Brno motors would hurt most." in found and "101,850" in found


@pytest.mark.long
def test_exposure_without_recovery_times_has_the_worst_site_first(opened):
    table = rows(opened("exposure of plan"), "#exposure")
    losses = [int(row[2].replace(",", "")) for row in table]
    assert table[0][0] == "Gdansk plant" and losses == sorted(set(losses), reverse=True)


def test_a_page_says_what_is_proven_and_what_is_estimated(opened):
    page = opened("any failure")
    assert "Proven optimal." in (text := page.inner_text("body")) and "was given" not in text
    assert f"This design reaches {texts(page, '.figures strong')[0]}." in " ".join(text.split())
    text = " ".join(opened("sampled").inner_text("body").split())
    assert "Estimated:" in text and "with 95% confidence from" in text and "Proven" not in text


def test_a_scenarios_average_over_demand_is_not_called_the_very_worst(opened):
    page = opened("spread compared")
    assert page.inner_text(".headline").endswith("or “risk-averse” for safety.")
    assert "its worst" not in page.inner_text(".findings")


@pytest.mark.long
def test_a_short_outage_marks_its_market_and_is_charted(opened):
    page = opened("outages")
    assert not marked(page, "short")
    assert "Demand met" not in page.inner_text("#course")
    chosen(page, "s12")
    assert marked(page, "short") == {"Milan"}
    assert texts(page, "#short li") == [
        "Milan gets nothing in periods 20 and 21 (short by 50 units; 92.3% is met over all periods)"
    ]
    assert "Reduced: Lyon → Milan, from 650 to 600; it differs in periods 20 and 21" in texts(
        page, "#changes li"
    )
    chart = page.locator("#course .chart:visible").first
    assert texts(chart, ".key") == ["All markets", "Milan", "outage"]
    # Periods 20 and 21 of 26 lie between 73.1% and 80.8% of the axis, and 100 is its foot.
    milan = chart.locator(".plot polyline").nth(1).get_attribute("points")
    assert milan == "0,0 73.1,0 73.1,100 80.8,100 80.8,0 100,0"
    assert chart.locator(".plot rect").get_attribute("x") == "73.1"


def test_a_hub_that_is_a_market_too_is_marked_and_listed_when_short(opened):
    page = chosen(opened("outages"), "s13")
    assert marked(page, "short") == {"Hamburg", "Lyon", "Milan"}
    lyon = (
        "Lyon gets nothing in periods 9 to 16 (short by 240 units; 69.2% is met over all periods)"
    )
    assert lyon in texts(page, "#short li")
    assert lyon in texts(page, "#outages li")


@pytest.mark.long
def test_lost_new_and_reduced_flows_stand_out_on_one_scale(opened):
    page = opened("plan")
    calm, down = widths(page), widths(chosen(page, "Gdansk plant down"))
    (lost,), (reduced,) = (
        [words for words in down if words.startswith(start)]
        for start in ("Lost: Gdansk plant → Leipzig DC, was", "Reduced: Lyon DC → Milan, from")
    )
    before, after = re.findall(r"\d+", reduced)
    assert int(after) < int(before) and down[reduced] < calm[f"Lyon DC → Milan: {before}"]
    assert down[lost] == calm[f"Gdansk plant → Leipzig DC: {lost.split()[-1]}"]
    assert any(words.startswith("New: Porto plant → Leipzig DC") for words in down)
    assert set(texts(page, "#changes li")) == set(down)
    chosen(page, "Porto plant down")
    colours = page.evaluate("""["lost", "new", "reduced", "raised"].map(
        change => getComputedStyle(document.querySelector(`#network .${change}`)).stroke)""")
    assert len(set(colours)) == 4
    assert {"lost", "new", "reduced", "raised"} <= set(texts(page, "#legend .key"))


def test_the_map_agrees_with_its_list_after_going_back(opened):
    page = chosen(opened("plan"), "Gdansk plant down")
    page.goto("about:blank")
    page.go_back()
    page.evaluate("new Promise(done => requestAnimationFrame(() => setTimeout(done)))")
    assert page.input_value("#scenario") == "Gdansk plant down"
    assert marked(page, "hit") == {"Gdansk plant"}


def test_a_row_of_the_table_puts_its_scenario_on_the_map(opened):
    page = opened("plan")
    page.locator("#risk").get_by_text("Lyon DC down", exact=True).click()
    assert page.input_value("#scenario") == "Lyon DC down"
    assert marked(page, "hit") == {"Lyon DC"}


def test_designs_that_differ_in_stock_do_not_look_alike(opened):
    table = rows(opened("gear-pin compared"), "#decision")
    assert ["Emergency stock: Supplier 2 at DC 2", "–", "5,005", "17,474"] in table
    assert len(set(list(zip(*table, strict=True))[1:])) == 3


@pytest.mark.long
def test_a_comparisons_headline_agrees_with_its_table(opened):
    page = opened("template compared")
    worst = {row[0]: row[3] for row in rows(page, "#designs")}
    assert (worst["risk-neutral"], worst["ignoring disruptions"]) == ("−25,500", "−18,000")
    assert page.inner_text(".headline").endswith(
        "though “ignoring disruptions” does better in the worst scenario, on average over demand."
    )
    found = page.inner_text(".findings")
    assert re.search("−25,500, with a chance of 0.4%.*−18,000, with a chance of 14.5%", found)
    assert "as safe as any" not in found
    assert "“risk-neutral” and “risk-averse” take the same" in page.inner_text("#decision")


@pytest.mark.parametrize("name", ["template compared", "gear-pin compared"])
def test_a_comparison_does_not_scroll_sideways_on_a_phone(opened, name):
    page = opened(name)
    page.set_viewport_size({"width": PHONE, "height": 800})
    page.evaluate("document.querySelectorAll('details').forEach(fold => fold.open = true)")
    assert not scrolls_sideways(page)
    assert page.locator("td.number:visible").count() == page.locator("td.number").count()


def test_a_design_that_is_always_a_little_short_says_by_how_much(opened):
    said = opened("gear-pin").inner_text("#exposure")
    assert "When nothing fails, this design meets 99.6% of demand." in said
    assert "at no time" not in said


def test_a_market_that_gets_nothing_and_a_stock_are_each_named_once(opened):
    page = opened("gear-pin")
    assert "Nothing goes to Market 1." in page.inner_text("#markets")
    assert ["Supplier 2 at DC 2: 5,005"] in rows(page, "#decision")
    # The design stays out of Market 1, and the others lack under 1% of an uncertain demand.
    assert not marked(page, "short")


@pytest.mark.parametrize(
    ("name", "table"), [("plan", "#risk"), ("template compared", "#scenarios")]
)
def test_the_likely_scenarios_are_in_view_and_in_print(opened, name, table):
    page = opened(name)
    for media in ("screen", "print"):
        page.emulate_media(media=media)
        shown = rows(page, table)
        assert sum(float(row[1].rstrip("%")) for row in shown) > 99.5
        assert any("−25,500" in row for row in shown)
    assert "6 other scenarios, with a chance of 0.202% together" in page.inner_text(table)
    if name == "plan":
        tied = "7 scenarios are that bad, with a chance of 0.4% together."
        assert tied in page.inner_text(".findings")


def test_outages_that_differ_only_in_their_start_share_a_row(opened):
    page = opened("any start")
    assert [(row[0].splitlines()[0], row[1]) for row in rows(page, "#risk")] == [
        ("calm", "76%"),
        ("A failure of Near, at any of 40 times", "20%"),
        ("A failure of Far, at any of 40 times", "4%"),
    ]
    assert page.locator("#risk a").count() == 3
    assert page.locator("#scenario option").count() == 60


@pytest.mark.long
def test_a_page_names_its_network_and_its_design(opened):
    cautious = "made for the mean profit in the worst 10% of outcomes"
    for name, network, design in (
        ("plan", "net.xlsx", cautious),
        ("stress of plan", "net.xlsx", f"“plan”, {cautious}"),
        ("exposure of plan", "net.xlsx", f"“plan”, {cautious}"),
        ("gear-pin compared", "gear-pin", "ignoring disruptions; risk-neutral; risk-averse"),
        ("outages", "bikes, with changes", "made for the expected profit"),
        ("stress", "unnamed", f"given, opening {BOLD}, {FORMULA}"),
        ("exposure", "unnamed", "none, so every site and lane may be used"),
        ("first release", "unnamed", "made for the"),
    ):
        page = opened(name)
        assert network in page.title()
        assert re.match(f"Network: {network}.*: {re.escape(design)}", page.inner_text("#subject"))


def test_a_scenario_says_what_fails_by_how_much_and_when(opened):
    page = opened("outages")
    assert "“s13” (Venlo assembly is down in periods 9 to 16)" in page.inner_text(".findings")
    for scenario, words, down, damaged, cuts in (
        ("s12", "Lyon is down in periods 20 and 21", {"Lyon"}, set(), 0),
        ("s15", "Lyon → Milan is cut in period 26", set(), set(), 1),
        (
            "s14",
            "Poznan frames loses 50% of its capacity in periods 3 to 5",
            *(set(), {"Poznan frames"}, 0),
        ),
    ):
        assert texts(chosen(page, scenario), "#failed li") == [f"{words}."]
        assert words in texts(page, "#risk .about")
        assert (marked(page, "hit"), marked(page, "damaged")) == (down, damaged)
        assert page.locator("#network .cut").count() == cuts
    assert "Poznan frames −50%" in labels(page)


def test_a_games_scenario_says_what_fails_and_which_flows_change(opened):
    page = chosen(opened("resellers"), BREAKOUT)
    assert f"{FORMULA} → R2 by route1 is cut." in texts(page, "#failed li")
    page = chosen(opened("closed_loop"), BREAKOUT)
    assert texts(page, "#failed li") == ["Spot2 is down."]
    assert marked(page, "hit") == {"Spot2"}
    assert texts(page, "#changes li")[0].startswith("Lost: Spot2 → ")


def test_a_fortified_site_is_not_drawn_as_down_and_nothing_goes_by_its_name_in_the_code(opened):
    page = chosen(opened("fortified"), "flood")
    assert page.inner_text("#failed") == "Near would be down, but is fortified."
    assert not marked(page, "hit")
    text = page.inner_text("body")
    assert "together they may be off by up to 2 percentage points" in text
    assert "a recovery time" in text
    assert not re.search("Ellipsoid|[a-z]_[a-z]", text)


def test_a_site_is_found_by_any_part_of_its_name(opened):
    page = opened("plan")
    for typed, found in (
        ("Leipzig", "Leipzig DC:"),
        (" gdańsk ", "Gdansk plant:"),
        ("on dc", "Lyon DC:"),
        ("Oslo", "No site's name has “Oslo” in it."),
    ):
        page.fill("#find", typed)
        assert page.inner_text("#picked").startswith(found)
    page.fill("#find", "")
    assert page.locator("#picked").is_hidden()
