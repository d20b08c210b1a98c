"""Each page in a real browser without a network: at a desk, on a phone and on paper."""

import re
import shutil

import numpy as np
import pytest

import robustsc as rs
from tests.network.cases import two_plants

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
    page, complaints, requests = browser.new_page(), [], []
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", lambda error: complaints.append(error))
    page.on("request", lambda request: requests.append(request.url))

    def show(name):
        if not (path := tmp_path_factory.getbasetemp() / f"{name}.html").exists():
            PAGES[name](path)
        page.set_viewport_size({"width": DESK, "height": 800})
        page.goto(path.as_uri())
        return page

    yield show
    assert (complaints, requests) == ([], [page.url])
    page.close()


def labels(page):
    """The names on the map, with their boxes."""
    return dict(
        page.evaluate("""[...document.querySelectorAll("#network text")].map(
            text => [text.textContent, text.getBoundingClientRect().toJSON()])""")
    )


@pytest.mark.parametrize("name", PAGES)
def test_a_page_fits_a_desk_a_phone_and_paper_and_names_stay_text(opened, name):
    page = opened(name)
    text = page.inner_text("body")
    assert BOLD in text
    assert FORMULA in text
    assert page.locator("b").count() == 0
    assert not re.search(r"\b(nan|inf)\b|\w\(\w*=|\(\)", text)
    assert 1 <= page.locator(".findings li").count() <= 3
    for link in page.locator("a").all():
        assert page.locator(link.get_attribute("href")).count() == 1
    for width, media in ((DESK, "screen"), (PHONE, "screen"), (PAPER, "print")):
        page.emulate_media(media=media)
        page.set_viewport_size({"width": width, "height": 800})
        page.evaluate("new Promise(done => requestAnimationFrame(done))")
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.locator(".headline").bounding_box()["y"] < 100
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
        (BREAKOUT, [f"{FORMULA} → Shop: 20"]),
    ):
        page.select_option("#scenario", label=scenario)
        assert sorted(page.locator("path.leg title").all_text_contents()) == expected
    assert page.locator("#network .hit title").all_text_contents() == [f"{BOLD}: source, disrupted"]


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
