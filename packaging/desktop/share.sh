#!/bin/sh
# Nautilus and Caja run this in the open folder, with the selected names.
exec sectorfs desktop share -- "$@"
