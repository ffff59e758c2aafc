"""Reports in Chromium, which may neither log an error nor make a request; and in Firefox."""

import os
import shutil
import socket
from contextlib import contextmanager

CHROMIUM = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("google-chrome")
FIREFOX = shutil.which("firefox-esr") or shutil.which("firefox")
PHONE = {"viewport": {"width": 360, "height": 700}, "is_mobile": True, "has_touch": True}
_FLAGS = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]


@contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=_FLAGS)
        yield browser
        browser.close()


@contextmanager
def opened(browser, path, fragment="", **settings):
    """A page that shows this file. Fails afterwards if the page has misbehaved."""
    faults = []
    page = browser.new_page(offline=True, **settings)
    page.set_default_timeout(20_000)
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", faults.append)
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda sent: sent.url == path.as_uri() or faults.append(sent.url))
    try:
        page.goto(path.as_uri() + fragment)
        yield page
    finally:
        page.close()
        assert not faults, faults


def address_of(page):
    """Playwright's own `page.url` lags behind a change of the history."""
    return page.evaluate("location.href")


def listed_ids(page):
    return list(map(int, page.locator("#topics tbody th").all_inner_texts()))


def fits_the_screen(page):
    return page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]


@contextmanager
def firefox(folder):
    """Playwright drives only its own build of Firefox, so this is Mozilla's Marionette."""
    from marionette_driver.marionette import Marionette

    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    settings = {"headless": True, "gecko_log": str(folder / "gecko.log"), "workspace": str(folder)}
    driver = Marionette("127.0.0.1", port, bin=FIREFOX, **settings)
    try:
        driver.start_session()
        yield driver
    finally:
        driver.cleanup()
