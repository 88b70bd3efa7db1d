# Sourced by the other scripts: installs what is missing. Nothing goes outside target/ but Debian packages.

cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit
tools=$PWD/target/tools
export PATH="$tools/bin:$tools/python/bin:$PATH:/usr/sbin:/sbin"

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo --preserve-env env "PATH=$PATH" "$@"; fi
}

need_packages() {
    if ! command -v dpkg-query >/dev/null; then
        echo "This is not Debian or Ubuntu. Install the equivalents of: $*" >&2
        return
    fi
    local missing=() package
    for package in "$@"; do
        [ "$(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing+=("$package")
    done
    [ ${#missing[@]} = 0 ] && return
    as_root apt-get update -qq
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}"
}

# need_crate NAME VERSION
need_crate() {
    command -v "$1" >/dev/null ||
        CARGO_PROFILE_DEV_DEBUG=false cargo install --quiet --locked --debug --target-dir "$tools/build" --root "$tools" "$1@$2"
}

# need_python COMMAND PACKAGE
need_python() {
    command -v "$1" >/dev/null && return
    if [ ! -x "$tools/python/bin/pip" ]; then
        python3 -c 'import ensurepip' 2>/dev/null || need_packages python3-venv
        python3 -m venv "$tools/python"
    fi
    "$tools/python/bin/pip" install --quiet --disable-pip-version-check "$2"
}
