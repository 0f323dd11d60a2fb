"""The review page: its server's guards, and the page itself in Chromium."""

import http.client
import json
import re
import shutil
import signal
import subprocess
import sys
from contextlib import closing, contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from facerec import Library
from tests.library.album import counts, face, save
from tests.library.synthetic import library_of, make_library

MARKUP = """<img src=x onerror="document.title='hacked'"> & </script>"""
REVIEW = """import signal
signal.signal(signal.SIGINT, signal.default_int_handler)
from facerec.command.cli import main
main()"""
expect.set_options(timeout=60_000)  # the server may have to compile


@contextmanager
def reviewing(*options):
    """Yield the address of a real `facerec library review`, and stop it as a user would."""
    line = [sys.executable, "-c", REVIEW, "library", "review", "--no-browser", "-q", *options]
    with subprocess.Popen(
        line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as server:
        try:
            yield server.stdout.readline().strip()
            server.send_signal(signal.SIGINT)
            assert (server.communicate(timeout=90)[1], server.returncode) == ("", 0)
        finally:
            server.kill()


def ask(address, target, body=None, **headers):
    with closing(http.client.HTTPConnection(urlsplit(address).netloc, timeout=60)) as connection:
        if body is not None:
            body, headers = json.dumps(body), headers | {"Content-Type": "application/json"}
        connection.request("GET" if body is None else "POST", target, body, headers)
        response = connection.getresponse()
        return response.status, response.read() + str(response.headers).encode()


def test_every_request_needs_the_token_and_the_servers_own_host(facerec):
    make_library(Path("library.db"), [0, 0])
    with reviewing() as address, Library("library.db") as library:
        assert re.fullmatch(r"http://127\.0\.0\.1:\d+/\?token=[\w-]{32}", address)
        query, port = urlsplit(address).query, urlsplit(address).port
        naming = {"old": "group-1", "new": "Ann"}
        reads = ["/", "/static/main.js", "/api/overview", "/faces/1/thumbnail"]
        for path, body in [*((path, None) for path in reads), ("/api/name", naming)]:
            refusals = [ask(address, path + end, body) for end in ("", "?token=", "?token=%C3%A9")]
            for host in ("photos.example", f"photos.example:{port}", f"127.0.0.1:{port + 1}"):
                refusals.append(ask(address, f"{path}?{query}", body, Host=host))
            assert {status for status, _ in refusals} == {403}
            assert not any(query[6:].encode() in content for _, content in refusals)
            assert counts(library) == {"group-1": 2}
            assert ask(address, f"{path}?{query}", body)[0] == 200
        for path in ("/static/../server.py", "/faces/library.db/photo", f"/faces/{10**30}/photo"):
            assert ask(address, f"{path}?{query}")[0] == 404
        for body in ([], {"faces": 1}, {"faces": [{}], "to": "a"}, {"faces": [1], "to": 5}):
            assert ask(address, f"/api/assign?{query}", body)[0] == 400
        assert facerec("review", "--no-browser", "--port", port).failed_with("choose another")


def test_undo_does_not_bring_back_someone_who_was_forgotten(command):
    make_library(Path("library.db"), [0, 0])
    with reviewing() as address, Library("library.db") as library:
        query = urlsplit(address).query
        for old, new in [("group-1", "Xanthippe"), ("Xanthippe", "Ann")]:
            ask(address, f"/api/name?{query}", {"old": old, "new": new})
        library.forget("Ann")
        assert [ask(address, f"/api/undo?{query}", {})[0] for _ in range(3)] == [400] * 3
    assert b"Xanthippe" not in Path("library.db").read_bytes()


@pytest.fixture
def page():
    """A tab that fails the test on a script's error, or on a request to anywhere else."""
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    flags = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    with sync_playwright() as playwright:
        with closing(playwright.chromium.launch(executable_path=program, args=flags)) as browser:
            tab, faults, hosts = browser.new_page(), [], set()
            tab.on("pageerror", lambda error: faults.append(error))
            tab.on("request", lambda request: hosts.add(urlsplit(request.url).hostname))
            yield tab
        assert (faults, hosts) == ([], {"127.0.0.1"})


def expect_cards(page, *titles):
    expect(page.locator(".card h2")).to_have_text([f"{name} {n} faces" for name, n in titles])
    expect(page.locator(".face")).to_have_count(sum(n for _, n in titles))


def test_naming_merging_rejecting_and_undoing_with_the_mouse(library, page):
    with reviewing() as address:
        page.goto(address)
        expect_cards(page, ("group-1", 5), ("group-2", 4), ("group-3", 3))
        page.get_by_label("Name for group-1").fill(MARKUP)
        page.get_by_role("button", name="Name", exact=True).first.click()
        expect_cards(page, ("group-2", 4), ("group-3", 3))
        expect(page.locator("#names option")).to_have_attribute("value", MARKUP)
        page.get_by_label("Name for group-3").fill(MARKUP)
        page.get_by_role("button", name="Merge").click()
        page.get_by_role("button", name="People").click()
        expect_cards(page, (MARKUP, 8))

        ids = [face(library, f"2-{i}").id for i in range(3)]
        wrong = [page.locator(f'.face[data-id="{number}"]') for number in ids]
        wrong[0].dblclick()
        expect(page.locator("#viewer bdi")).to_have_text(MARKUP)
        expect(page.locator("#viewer img")).to_have_js_property("naturalWidth", 210)
        page.keyboard.press("Escape")
        for each in wrong:
            each.click()
        page.get_by_role("button", name="Not this person").click()
        expect_cards(page, (MARKUP, 5))
        assert (counts(library)[MARKUP], page.title()) == (5, "People in your photos")

        for left in (8, 5):
            page.get_by_role("button", name="Undo").click()
            expect_cards(page, (MARKUP, left))
        page.get_by_role("button", name="Undo").click()
        page.get_by_role("button", name="Groups").click()
        expect(page.locator(".card h2")).to_have_count(3)
        expect(page.get_by_role("button", name="Undo")).to_be_disabled()
    assert counts(library) == {"group-1": 5, "group-2": 4, "group-3": 3}


def test_the_keyboard_alone_will_do_and_a_scan_can_run_meanwhile(library, page, orl):
    with reviewing() as address:
        page.goto(address)
        expect_cards(page, ("group-1", 5), ("group-2", 4), ("group-3", 3))
        page.keyboard.type("nAnn\n")
        expect(page.get_by_label("Name for group-2")).to_be_focused()
        for key in ["Escape", "Space", "ArrowRight", "Shift+Space", "m"]:
            page.keyboard.press(key)
        page.keyboard.type("group-3\n")
        expect_cards(page, ("group-2", 2), ("group-3", 5))

        for photo in range(5, 9):
            save(f"photos/0-{photo}.png", orl[0, photo])
        library.scan("photos")
        page.keyboard.press("2")
        expect_cards(page, ("Ann", 4))
        suggested = sorted(
            (face(library, f"0-{i}") for i in range(5, 9)), key=lambda x: x.confidence
        )
        shown = [int(each.get_attribute("data-id")) for each in page.locator(".face").all()]
        assert shown == [each.id for each in suggested]
        page.keyboard.type("jx")
        expect_cards(page, ("Ann", 3))
        page.keyboard.type("ac")
        expect(page.locator("#advice")).to_contain_text("No suggestions")
        assert (library.people()[0].faces, library.people()[0].confirmed) == (8, 8)
        page.keyboard.press("Control+z")
        expect_cards(page, ("Ann", 3))


def test_of_thousands_of_groups_only_those_in_sight_are_built(command, page):
    make_library(Path("library.db"), [0] * 300 + list(range(1, 2000)) * 2)
    with reviewing() as address:
        page.goto(address)
        expect(page.get_by_role("button", name="Groups")).to_have_text("Groups 2,000")
        expect(page.locator(".card").first.locator(".face")).to_have_count(24)
        built = page.locator(".card").count()
        assert built < 40
        page.mouse.wheel(0, 10**6)
        expect(page.locator(".card").nth(built)).to_be_attached()
        page.get_by_label("Search by name").fill("group-1999")
        expect_cards(page, ("group-1999", 2))


def card(page, name):
    return page.locator(f'.card[data-name="{name}"]')


def test_the_focus_and_typed_text_stay_with_their_card(command, page):
    make_library(Path("library.db"), [0] * 4 + [1] * 4 + [2] * 4 + [3] * 3)
    with reviewing() as address, Library("library.db") as library:
        page.goto(address)
        expect_cards(page, ("group-1", 4), ("group-2", 4), ("group-3", 4), ("group-4", 3))
        card(page, "group-1").locator(".face").first.focus()
        page.keyboard.type("xnAn")
        expect_cards(page, ("group-1", 3), ("group-2", 4), ("group-3", 4), ("group-4", 3))
        library.name("group-4", "group-3")
        expect_cards(page, ("group-1", 3), ("group-2", 4), ("group-3", 7))
        page.keyboard.type("n\nBo")
        expect(page.locator("#message")).to_have_text("Named group-1 Ann.")
        library.name("group-2", "Other")
        expect(page.get_by_role("button", name="People")).to_have_text("People 2")
        page.keyboard.type("b\n")
        expect(page.locator("#message")).to_have_text("Assigned 4 faces to Bob.")
        assert counts(library) == {"Bob": 4, "Ann": 3, "group-3": 7}


def test_a_double_click_acts_once_and_opens_a_face_under_the_bar(library, page):
    page.set_viewport_size({"width": 420, "height": 400})
    with reviewing() as address:
        page.goto(address)
        card(page, "group-1").get_by_role("button", name="Ignore").hover()
        for count in (1, 2):
            page.mouse.down(click_count=count)
            page.mouse.up(click_count=count)
            expect_cards(page, ("group-2", 4), ("group-3", 3))
        target = card(page, "group-2").locator(".face").nth(1)
        target.evaluate("face => scrollBy(0, face.getBoundingClientRect().y + 60 - innerHeight)")
        page.mouse.dblclick(target.bounding_box()["x"] + 40, 360, delay=60)
        expect(page.locator("#viewer")).to_be_visible()
        page.keyboard.press("Escape")
        page.mouse.wheel(0, 300)
        expect(page.get_by_role("button", name="Undo")).to_be_in_viewport()
        expect(page.locator("#selection")).to_be_hidden()
    assert counts(library) == {"group-2": 4, "group-3": 3}


def test_undo_leaves_no_group_behind_and_says_what_it_undid(library, page):
    before = library.find()
    with reviewing() as address:
        page.goto(address)
        for number in (0, 1):
            card(page, "group-1").locator(".face").nth(number).click()
        page.keyboard.type("mAnn")
        page.get_by_role("button", name="Cancel").click()
        for number in (0, 1):
            card(page, "group-1").locator(".face").nth(number).click()
        expect(page.get_by_label("Move to")).to_have_value("")
        page.keyboard.press("x")
        expect(card(page, "group-4")).to_be_visible()
        page.keyboard.press("u")
        expect(page.locator("#message")).to_have_text("Undid: Took out 2 faces.")
        expect_cards(page, ("group-1", 5), ("group-2", 4), ("group-3", 3))
        card(page, "group-1").get_by_role("button", name="Ignore").click()
        expect_cards(page, ("group-2", 4), ("group-3", 3))
        page.get_by_role("button", name="Undo").click()
        expect_cards(page, ("group-1", 5), ("group-2", 4), ("group-3", 3))
    assert library.find() == before


def test_search_rename_reload_and_back(library, page):
    library.name("group-1", "Zoë Ørsted")
    with reviewing() as address:
        page.goto(address)
        page.get_by_label("Search by name").fill("nobody")
        expect(page.locator("#advice")).to_have_text("Nobody matches “nobody”.")
        page.get_by_label("Search by name").fill("zoe ors")
        expect(page.get_by_label("Name for Zoë")).to_have_value("Zoë Ørsted")
        page.get_by_role("button", name="People").click()
        page.reload()
        expect_cards(page, ("Zoë Ørsted", 5))
        page.go_back()
        expect(page.get_by_label("Search by name")).to_have_value("zoe ors")
        page.go_back()
        page.get_by_label("Name for group-2").fill("zoë ørsted")
        page.get_by_role("button", name="Merge").click()
        expect(page.locator("#message")).to_have_text("Merged group-2 into Zoë Ørsted.")


def test_splitting_hiding_and_the_question_of_a_pair(command, page):
    ann, bob, age, *own = np.eye(128)
    centres = np.repeat([ann, 0.6 * ann + 0.8 * age, bob], [6, 5, 4], 0)
    library_of(Path("library.db"), centres + 0.7 * np.array(own[:15]))
    with reviewing() as address, Library("library.db") as library:
        page.goto(address)
        card(page, "group-3").get_by_role("button", name="Hide").click()
        page.get_by_role("button", name="Same person?").click()
        page.get_by_role("button", name="Two people").click()
        expect(page.locator("#advice")).to_contain_text("No two")
        page.keyboard.press("u")
        page.get_by_role("button", name="One person").click()
        page.get_by_role("button", name="Groups").click()
        expect_cards(page, ("group-1", 11))
        page.get_by_role("button", name="Split").click()
        expect_cards(page, ("group-1", 6), ("group-4", 5))
        page.get_by_role("button", name="Hidden").click()
        page.get_by_role("button", name="Show again").click()
        expect(page.locator("#advice")).to_have_text("Nobody is hidden.")
        assert counts(library) == {"group-1": 6, "group-4": 5, "group-3": 4}


def test_a_photo_can_be_zoomed_and_tagged_and_shows_no_stale_box(library, page, orl):
    with reviewing() as address:
        page.goto(address)
        opened = page.locator(f'.face[data-id="{face(library, "0-0").id}"]')
        opened.dblclick()
        width = page.locator(".chosen").bounding_box()["width"]
        page.keyboard.press("+")
        assert page.locator(".chosen").bounding_box()["width"] == pytest.approx(1.5 * width, abs=20)
        page.keyboard.press("-")
        page.get_by_role("button", name="Tag a face").click()
        corners = [{"x": x, "y": x} for x in (10, 90)]
        frame = page.locator(".frame")
        frame.drag_to(frame, source_position=corners[0], target_position=corners[1])
        page.keyboard.type("Baby\n")
        expect(page.locator(".boxes bdi")).to_have_text(["group-1", "Baby"])
        page.keyboard.press("Escape")
        assert counts(library)["Baby"] == 1
        save("photos/0-0.png", orl[1, 9], orl[2, 9])
        opened.dblclick()
        expect(page.locator(".caption")).to_contain_text("has changed")
        expect(page.locator(".boxes div")).to_have_count(0)


def test_it_says_when_a_decision_was_not_saved(command, page):
    make_library(Path("library.db"), [0, 0])
    with reviewing() as address:
        page.goto(address)
        page.get_by_label("Name for group-1").fill("Ann")
    page.keyboard.press("Enter")
    expect(page.locator("#message")).to_contain_text("stopped. This decision was not saved")
    with reviewing("--port", str(urlsplit(address).port)):
        page.keyboard.press("Enter")
        expect(page.locator("#message")).to_contain_text("open the address that it printed")
