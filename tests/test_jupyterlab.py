"""Notebook 01 in a real JupyterLab, in headless Chromium."""

import json
import os
import shutil
import subprocess
import sys

import pytest
from support import ROOT, wait_until

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]


@pytest.fixture
def lab(tmp_path):
    """The address of a JupyterLab on 127.0.0.1, with no news, update checks or user settings."""
    shutil.copytree(ROOT / "notebooks", tmp_path / "notebooks")
    folders = {
        f"JUPYTER_{name}_DIR": str(tmp_path / name) for name in ("CONFIG", "DATA", "RUNTIME")
    }
    settings = tmp_path / "CONFIG/lab/user-settings/@jupyterlab/apputils-extension"
    settings.mkdir(parents=True)
    (settings / "notification.jupyterlab-settings").write_text(
        '{"fetchNews": "false", "checkForUpdates": false}'
    )
    options = [
        "--ip=127.0.0.1", "--port=0", "--no-browser", "--allow-root", "--expose-app-in-browser",
        "--LabApp.news_url=None", "--LabApp.extension_manager=readonly",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    ]  # fmt: skip
    server = subprocess.Popen(
        [sys.executable, "-m", "jupyterlab", *options],
        cwd=tmp_path / "notebooks",
        env=os.environ | folders,
    )

    def notes():
        return [
            path
            for path in tmp_path.glob("RUNTIME/jpserver-*.json")
            if path.read_text().endswith("}")
        ]

    try:
        wait_until(notes)
        yield json.loads(notes()[0].read_text())
    finally:
        server.terminate()
        server.wait(60)


@pytest.mark.skipif(CHROMIUM is None, reason="no Chromium on PATH")
def test_a_slider_changes_the_plot(lab, tmp_path):
    from playwright.sync_api import expect, sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET)
        page = browser.new_page(viewport={"width": 1300, "height": 1100})
        page.set_default_timeout(180_000)
        page.goto(f"{lab['url']}lab/tree/01_success_probability.ipynb?token={lab['token']}")
        page.wait_for_function(
            "window.jupyterapp?.shell.currentWidget?.sessionContext?.kernelDisplayStatus == 'idle'"
        )
        page.locator("mjx-container").first.wait_for()
        assert page.locator("mjx-merror").count() == 0
        page.evaluate("jupyterapp.commands.execute('notebook:run-all-cells')")

        picture = page.locator("img.widget-image")
        picture.scroll_into_view_if_needed()
        before, source = picture.screenshot(), picture.get_attribute("src")
        slider = page.locator(".widget-slider", has_text="threshold db")
        readout = slider.locator(".widget-readout").inner_text()
        slider.locator(".noUi-target").click(position={"x": 10, "y": 2})
        expect(picture).not_to_have_attribute("src", source, timeout=60_000)
        expect(slider.locator(".widget-readout")).not_to_have_text(readout)
        assert picture.screenshot() != before
        page.screenshot(path=tmp_path / "explorer.png")
        browser.close()
