"""Puts "Share as sialink" in Nautilus's menu. It is loaded if python3-nautilus is installed."""

from gi.repository import Gio, GObject, Nautilus


class ShareAsSialink(GObject.GObject, Nautilus.MenuProvider):
    def get_file_items(self, *arguments: list[Nautilus.FileInfo]) -> list[Nautilus.MenuItem]:
        # Before version 43, a window comes first.
        urls = [file.get_uri() for file in arguments[-1]]
        if not urls or not all(url.startswith("file://") for url in urls):
            return []
        command = ["sectorfs", "desktop", "share", "--", *urls]
        item = Nautilus.MenuItem(name="sectorfs::share", label="Share as sialink")
        item.connect("activate", lambda _: Gio.Subprocess.new(command, Gio.SubprocessFlags.NONE))
        return [item]
