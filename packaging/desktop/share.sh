#!/bin/sh
# For Nautilus and Caja. They drop any `%F` and the like from the arguments, so their URLs are used.
set -f
# shellcheck disable=SC2086 # One URL a line, with no spaces.
exec sectorfs desktop share --with-peers -- ${CAJA_SCRIPT_SELECTED_URIS:-$NAUTILUS_SCRIPT_SELECTED_URIS}
