"""Drives Chromium through a shared folder, and saves a picture of it. Run it with scripts/pages."""

import importlib
import os
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path
from typing import Any

DESKTOP, PHONE, HEIGHT = 900, 375, 700
# The browser reaches nothing but the server.
ISOLATION = ["--no-sandbox", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
SEEK = """async () => {
    const video = document.querySelector("video");
    const event = name => new Promise(resolve => video.addEventListener(name, resolve, {once: true}));
    if (video.readyState < 1) await event("loadedmetadata");
    video.pause();
    video.currentTime = 50;
    await event("seeked");
    return video.currentTime;
}"""


def ffmpeg(*arguments: object) -> None:
    subprocess.run(["ffmpeg", "-v", "error", "-y", *map(str, arguments)], check=True)


def fill(folder: Path) -> None:
    (folder / "Tickets").mkdir(parents=True)
    (folder / "Tickets" / "ferry.txt").write_text("Deck 2")
    (folder / "Packing list, and what we would leave at home next time.txt").write_text("Boots\n" * 300)
    for name, source in [
        ("Coast.jpg", "mandelbrot=size=1600x1200"),
        ("Dusk.jpg", "gradients=size=1600x1200:c0=orange:c1=indigo:seed=1"),
        ("Map.png", "testsrc2=size=800x600"),
    ]:
        ffmpeg("-f", "lavfi", "-i", source, "-frames:v", 1, folder / name)
    film = "testsrc2=duration=60:size=640x360:rate=10,noise=alls=30:allf=t"
    ffmpeg("-f", "lavfi", "-i", film, "-preset", "ultrafast", "-g", 10, folder / "Waves.mp4")


def try_folder(browser: Any, url: str, width: int, picture: Path) -> None:
    page = browser.new_page(viewport={"width": width, "height": HEIGHT})
    asked: list[str] = []
    page.on("request", lambda request: asked.append(request.url))
    page.goto(url, wait_until="networkidle")
    page.screenshot(path=picture)
    assert page.evaluate("document.documentElement.scrollWidth") <= width, "it scrolls sideways"
    assert page.evaluate("[...document.images].filter(image => image.naturalWidth).length") == 3
    page.click("text=Tickets")
    page.click("nav >> text=Summer trip")
    with page.expect_download() as download:
        page.click("text=Download all")
    assert download.value.suggested_filename == "Summer trip.zip"
    assert zipfile.ZipFile(download.value.path()).testzip() is None
    assert all(address.startswith(url) for address in asked), asked


def try_video(browser: Any, url: str) -> None:
    page = browser.new_page()
    ranges: list[str] = []
    page.on("response", lambda response: ranges.append(response.headers.get("content-range", "")))
    page.goto(url, wait_until="domcontentloaded")
    assert page.evaluate(SEEK) == 50
    assert any(sent and not sent.startswith("bytes 0-") for sent in ranges), ranges


def main(scratch: Path, picture: str) -> None:
    fill(scratch / "Summer trip")
    sectorfs = [os.environ["SECTORFS"], "--home", str(scratch / "home")]
    link = subprocess.check_output([*sectorfs, "share", str(scratch / "Summer trip")], text=True).strip()
    # It is imported by name, so that checking this file's types does not need it.
    playwright = importlib.import_module("playwright.sync_api").sync_playwright()
    serve = [*sectorfs, "serve", "--listen", "127.0.0.1:0"]
    with subprocess.Popen(serve, stdout=subprocess.PIPE, text=True) as server, playwright as driver:
        try:
            assert server.stdout
            url = link.replace("sia:/", server.stdout.readline().strip())
            browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=ISOLATION)
            try_folder(browser, url, DESKTOP, scratch / "desktop.png")
            try_folder(browser, url, PHONE, scratch / "phone.png")
            try_video(browser, f"{url}/Waves.mp4")
        finally:
            server.terminate()
    frame = "pad=iw+24:ih+24:12:12:0xd5dade"
    side_by_side = f"[0]{frame}[left];[1]{frame}[right];[left][right]hstack"
    ffmpeg("-i", scratch / "desktop.png", "-i", scratch / "phone.png", "-lavfi", side_by_side, picture)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary), sys.argv[1])
