"""The leaderboard's pages work in a browser, for a folder with only a user's results."""

import csv
import dataclasses
import re
import shutil
import subprocess

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright
from pytest import approx

import dpsgym
from dpsgym.agents.installed import agent_names
from dpsgym.experiments import folders, reference_losses
from dpsgym.reports.pages import glossary
from dpsgym.results.result import Result
from tests.helpers.catalogue import TUNED

PLANTS = ["PFR", "Slab", "HotSpotReactor"]
HOSTILE = '=1+1 <img src=x onerror="window.hacked=1"></script> | [a](b) \\input{x} $_&% λ-é-漢'
FINGERPRINTS = "env_fingerprint", "agent_fingerprint", "revision"
BROWSER = shutil.which("chromium") or shutil.which("google-chrome")


def published(plant, agent, scenario="operate"):
    return next(result for result in dpsgym.published(plant, scenario) if result.agent == agent)


@pytest.fixture(scope="module")
def pages(tmp_path_factory):
    """The user's agent is sac by another name, with no count and a curve of unknown episodes."""
    folder = tmp_path_factory.mktemp("pages")
    for plant in PLANTS:
        sac = published(plant, "sac")
        runs = [run | {"operations": [None] * 50} for run in sac.runs]
        own = dataclasses.replace(sac, agent=HOSTILE, reference="", runs=runs, validated_on=None)
        folders.submit(folder, own)
    folders.submit(folder, dataclasses.replace(own, agent="broken", runs=[], error=HOSTILE))
    for entry in reference_losses.planned([sac]):  # the published levels, stale or not
        level = Result.load(reference_losses.path_of(folders.published_folder(), entry))
        wanted = {k: getattr(entry.empty_result, k) for k in FINGERPRINTS}
        dataclasses.replace(level, **wanted).save(
            reference_losses.path_of(folder / "results", entry)
        )
    dpsgym.leaderboard(folder, envs=PLANTS, scenarios=["operate", "shift"], agents=[], jobs=None)
    return folder


def rows_of(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_users_text_stays_text_in_each_table(pages):
    for name in ("results.csv", "overall.csv"):
        assert f"'{HOSTILE}" in [row["agent"] for row in rows_of(pages / name)]
    markdown = (pages / "README.md").read_text(encoding="utf-8")
    assert not any(part in markdown for part in ("<img", "[a](", "\\input"))
    for table in re.findall(r"(?:^\|.*\n)+", markdown, re.MULTILINE):
        assert len({line.count("|") for line in table.splitlines()}) == 1
    latex = (pages / "results.tex").read_text(encoding="utf-8")
    assert r"\textbackslash{}input\{x\}" in latex
    assert r"\$\_\&\%" in latex


def test_the_table_across_plants_is_in_the_csv_and_the_latex(pages):
    row = next(row for row in rows_of(pages / "overall.csv") if row["agent"] == "pid")
    pairs = [(published(plant, "pid"), published(plant, "nmpc")) for plant in PLANTS]
    ratios, isms = (
        [(getattr(a, k) + a.loss_floor) / (getattr(b, k) + b.loss_floor) for a, b in pairs]
        for k in ("loss", "ism")
    )
    assert (row["scenario"], row["plants"]) == ("operate", " ".join(PLANTS))
    assert float(row["low"]) < float(row["ratio"]) < float(row["high"])
    assert float(row["ratio"]) == approx(np.prod(ratios) ** (1 / 3))
    assert float(row["median_ratio"]) == approx(np.median(ratios))
    assert float(row["ism_ratio"]) == approx(np.prod(isms) ** (1 / 3))
    assert row["worst_plant"] == PLANTS[np.argmax(ratios)]
    assert float(row["worst_ratio"]) == approx(max(ratios))
    latex = (pages / "results.tex").read_text(encoding="utf-8")
    assert re.search(f"Geometric mean.* {float(row['ratio']):#.3g} ", latex)


@pytest.fixture(scope="module")
def browser():
    if not BROWSER:
        pytest.skip("no Chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=BROWSER)


@pytest.fixture
def page(browser, pages):
    """It is off line, and may neither raise nor ask the network for anything."""
    context = browser.new_context(offline=True)
    trouble = []
    page = context.new_page()
    page.on("pageerror", lambda error: trouble.append(error))
    page.on("request", lambda request: request.url.startswith("http") and trouble.append(request))
    page.goto((pages / "index.html").as_uri())
    yield page
    assert (trouble, page.evaluate("window.hacked")) == ([], None)
    context.close()


def texts(page, selector):
    return page.locator(selector).all_text_contents()


def test_the_page_opens_on_the_overall_standing_with_the_published_rows(page):
    assert {"nmpc", "pid", "sac", HOSTILE} < {*texts(page, "#overall td.name")}
    assert texts(page, "#overall tr.own td.name") == [HOSTILE]
    assert {"Rise on shift", "ISM ratio", "Median", "Loss over nmpc", "Worst plant"} < {
        *texts(page, "#overall th")
    }
    assert texts(page, "#grid tbody th") == PLANTS
    assert "failed" in texts(page, "#grid td")
    colours = page.locator("#grid tbody tr:first-child td").evaluate_all(
        "cells => cells.map(cell => cell.style.background)"
    )
    assert len({*colours}) > 3


def test_an_agent_with_no_count_is_on_the_cost_front(page):
    assert re.fullmatch(r"Too high to draw: [\d.]+ hold\.", page.text_content("#too-high"))
    assert page.locator("#front circle").count() == page.locator("#overall tbody tr").count() - 1
    assert "no count" in texts(page, "#front text")
    page.select_option("#cost", "seconds")
    assert "no count" not in texts(page, "#front text")


def test_the_front_has_paired_intervals(page):
    rows = page.evaluate("content.sections[0].rows")
    pid = next(row for row in rows if row["agent"] == "pid")
    table = dpsgym.compare([published("PFR", "nmpc"), published("PFR", "pid")])
    assert (pid["low"], pid["high"]) == approx(table.rows[1].ratio_interval, rel=1e-5)


def test_a_click_opens_a_plant_with_its_picture_episode_constraints_and_curves(page):
    page.click("#grid >> text=HotSpotReactor")
    expect(page.locator("#title")).to_have_text("HotSpotReactor, operate")
    assert page.locator("#picture circle").count() == 4  # its sensors
    assert page.locator("#trajectories svg").count() == 5  # an output, three inputs, a constraint
    assert "Constraint hot: T ≤ 390 K, over all test episodes" in texts(page, "h2")
    assert HOSTILE in page.text_content(".error")
    drawn = page.locator("#trajectories path").count()
    page.uncheck("#legend >> text=oracle")
    assert page.locator("#trajectories path").count() == drawn - 5
    by_dashes = {
        dashes: sorted({*texts(page, f"#learning path[stroke-dasharray='{dashes}']")})
        for dashes in ("none", "5 4", "1 3")
    }
    assert by_dashes == {
        "none": ["dpc", "imitation", "ppo", "sac"],
        "5 4": ["nmpc", "pid"],
        "1 3": [HOSTILE],
    }


def test_the_keyboard_reaches_a_plant_and_the_address_keeps_the_view(page):
    def press_enter_on(text):
        for _ in range(60):
            page.keyboard.press("Tab")
            if page.evaluate("document.activeElement.textContent") == text:
                return page.keyboard.press("Enter")
        return pytest.fail(f"Tab does not reach {text}")

    press_enter_on("shift")
    expect(page.locator("[aria-current]")).to_have_text("shift")
    press_enter_on("Slab")
    expect(page.locator("#title")).to_have_text("Slab, shift")
    press_enter_on("Agent")
    page.keyboard.press("Enter")  # the focus has stayed, so this reverses the order
    page.check("#legend >> text=hold")
    before = page.inner_html("main")
    assert (names := texts(page, "#standings td.name")) == sorted(names, reverse=True)
    page.reload()
    assert page.inner_html("main") == before
    page.go_back()
    expect(page.locator("#title")).to_have_text("Overall standing")


@pytest.mark.parametrize(
    "view", ["", "#plant=HotSpotReactor", "#plant=no&scenario=no&agents=[&sort=3"]
)
def test_no_table_is_cut_off_on_a_desktop_and_the_page_fits_a_phone(page, view):
    page.goto(page.url + view)
    overflows = "all => all.map(one => one.scrollWidth - one.clientWidth)"
    assert {*page.locator(".scroll").evaluate_all(overflows)} == {0}
    page.set_viewport_size({"width": 360, "height": 740})
    page.reload()
    assert page.locator("html").evaluate_all(overflows) == [0]


def test_the_rise_on_shift_is_of_the_agents_own_loss(page):
    rises = [
        (shifted.loss + shifted.loss_floor) / (usual.loss + usual.loss_floor)
        for usual, shifted in (
            [published(p, "pid", s) for s in ("operate", "shift")] for p in PLANTS
        )
    ]
    cells = texts(page, "#overall tr:has(td.name:text-is('pid')) td")
    rise = cells[texts(page, "#overall th").index("Rise on shift")]
    assert float(rise.split()[0]) == approx(np.prod(rises) ** (1 / 3), rel=5e-3)


@pytest.mark.parametrize("size", [(375, 667), (1024, 768)])
def test_the_first_screen_says_who_is_best_whether_learning_wins_and_the_cost(page, size):
    page.set_viewport_size(dict(zip(("width", "height"), size, strict=True)))
    assert texts(page, "#answers b") == ["Who is best?", "Does learning beat MPC?", "At what cost?"]
    assert texts(page, "#overall tr:not(.reference) td.name")[0] in texts(page, "#answers p")[0]
    for part in (
        "#answers",
        "#overall th:has-text('Time per step')",
        "#overall tbody tr:first-child td:nth-child(4)",
    ):
        expect(page.locator(part)).to_be_in_viewport(ratio=0.99)
    page.goto(page.url + "#plant=HotSpotReactor")
    assert page.locator("#constraint-0").evaluate("one => one.scrollWidth - one.clientWidth") == 0


def test_the_chart_has_values_and_ticks_among_the_contenders(page):
    rows = page.evaluate("content.overall[0].rows")
    shown = texts(page, "#front text")
    assert f"{rows[0]['ratio']:#.3g} {rows[0]['agent']}" in shown
    ticks = map(float, texts(page, "#front text[text-anchor=end]:not([fill])"))
    assert sum(tick < 2 * rows[0]["ratio"] for tick in ticks) >= 2


def test_back_undoes_a_choice_and_returns_to_where_the_page_was_scrolled(page):
    page.select_option("#measure", "ism")
    page.locator("#grid >> text=Slab").scroll_into_view_if_needed()
    page.evaluate("scrollBy(0, 150)")
    top = page.evaluate("scrollY")
    page.click("#grid >> text=Slab")
    page.check("#legend >> text=mmpc")
    page.select_option("#plant", "PFR")
    expect(page.locator("#title")).to_have_text("PFR, operate")
    assert "agents=" not in page.url
    page.go_back()
    expect(page.locator("#title")).to_have_text("Slab, operate")
    page.go_back()
    expect(page.locator("#measure")).to_have_value("ism")
    assert page.evaluate("scrollY") == top > 0
    page.go_back()
    expect(page.locator("#measure")).to_have_value("ratio")


def test_the_page_explains_its_agents_and_columns_and_a_mistyped_plant(page):
    assert {*glossary.AGENTS} == {*agent_names()}
    assert {"sac", "ppo", "imitation", HOSTILE} <= {*texts(page, "#overall td.learned")}
    assert "nmpc" not in texts(page, "#overall td.learned")
    page.click("p:has-text('Learning curves:') >> text=Slab")
    expect(page.locator("#learning")).to_be_in_viewport()
    assert {*texts(page, "#standings th, #compute th")} - {"Agent"} < {*texts(page, "#glossary dt")}
    assert page.evaluate("new Set(content.builtIn.map(colourOf)).size") == len(glossary.AGENTS)
    page.goto(page.url.replace("Slab", "Slob"))
    expect(page.get_by_role("alert")).to_contain_text('no plant "Slob"')


def test_a_link_opens_at_its_part_and_back_from_the_glossary_stays_on_the_plant(page):
    page.goto(page.url + "#plant=Slab&at=curves")
    page.reload()
    expect(page.locator("#learning")).to_be_in_viewport()
    page.click("#to-glossary")
    expect(page.locator("#glossary")).to_be_in_viewport()
    page.go_back()
    expect(page.locator("#title")).to_have_text("Slab, operate")


def test_the_table_in_view_and_the_constraints_can_be_saved(page, pages):
    with page.expect_download() as saving:
        page.click("#save-overall")
    names = [row["Agent"] for row in rows_of(saving.value.path())]
    assert names == [f"'{n}" if n == HOSTILE else n for n in texts(page, "#overall td.name")]
    assert saving.value.suggested_filename == "operate-overall.csv"
    assert float(rows_of(saving.value.path())[0]["Time per step"]) < 1
    with page.expect_download() as saving:
        page.click("#save-latex")
    assert saving.value.path().read_text("utf-8") in (pages / "results.tex").read_text("utf-8")
    row = next(row for row in rows_of(pages / "constraints.csv") if row["agent"] == "hold")
    peak = published("HotSpotReactor", "hold").column("peak_excess:hot").max()
    assert (row["constraint"], float(row["peak_excess"])) == ("hot: T ≤ 390 K", peak)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="no pdflatex")
def test_the_latex_compiles_and_fits_the_paper(pages, tmp_path):
    everything = [result for plant in TUNED for result in dpsgym.published(plant, "operate")]
    dpsgym.compare(everything).save(tmp_path / "comparison.tex")
    dpsgym.compare(dpsgym.published("HeatExchanger")).save(tmp_path / "one.tex")
    body = (pages / "results.tex").read_text(encoding="utf-8")
    body += r"\clearpage\input{comparison}\input{one}"
    paper = (
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    )
    (tmp_path / "paper.tex").write_text(paper, encoding="utf-8")
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "paper"], cwd=tmp_path, capture_output=True
    )
    assert done.returncode == 0, done.stdout[-1000:]
    assert b"Overfull" not in done.stdout
    assert b"too large" not in done.stdout
