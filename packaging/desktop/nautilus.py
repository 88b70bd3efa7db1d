"""Puts sectorfs's entries in Nautilus's menu. It is loaded if python3-nautilus is installed."""

from gi.repository import Gio, GObject, Nautilus

# Each label, by the `sectorfs desktop` command that it runs.
LABELS = {"share": "Share as sialink", "pin": "Keep on this machine", "versions": "Earlier versions"}


def menu_item(verb: str, urls: list[str]) -> Nautilus.MenuItem:
    options = ["--with-peers"] if verb == "share" else []
    command = ["sectorfs", "desktop", verb, *options, "--", *urls]
    item = Nautilus.MenuItem(name=f"sectorfs::{verb}", label=LABELS[verb])
    item.connect("activate", lambda _: Gio.Subprocess.new(command, Gio.SubprocessFlags.NONE))
    return item


class ShareAsSialink(GObject.GObject, Nautilus.MenuProvider):
    def get_file_items(self, *arguments: list[Nautilus.FileInfo]) -> list[Nautilus.MenuItem]:
        # Before version 43, a window comes first.
        urls = [file.get_uri() for file in arguments[-1]]
        if not urls or not all(url.startswith("file://") for url in urls):
            return []
        return [menu_item(verb, urls) for verb in LABELS]
