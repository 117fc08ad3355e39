# Sourced by the other scripts, from the top of the checkout. Each step does nothing when it has
# been done before.

python=${PYTHON:-python3}

# Installs those of the named Debian packages that are missing.
install_packages() {
    if ! command -v apt-get >/dev/null; then
        echo "This is not Debian. If a step below fails, install your system's versions of: $*" >&2
        return
    fi
    local package missing=() as_root=()
    for package in "$@"; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    if ((EUID != 0)); then
        if ! command -v sudo >/dev/null; then
            echo "There is no sudo here. As root, run: apt-get install ${missing[*]}" >&2
            exit 1
        fi
        as_root=(sudo)
    fi
    echo "Installing ${missing[*]}" >&2
    "${as_root[@]}" apt-get update -qq >&2
    if [[ " ${missing[*]} " == *" prometheus "* && -d /run/systemd/system ]]; then
        # The tests start their own. Debian would start one that listens on every address.
        "${as_root[@]}" systemctl mask prometheus.service >&2
    fi
    local no_cluster='' status=0
    if [[ " ${missing[*]} " == *" postgresql "* ]]; then
        # The benchmark makes its own. Debian would make one too, and start it at every boot.
        no_cluster=/etc/postgresql-common/createcluster.d/toleraid.conf
        "${as_root[@]}" mkdir -p "${no_cluster%/*}"
        echo 'create_main_cluster = false' | "${as_root[@]}" tee "$no_cluster" >/dev/null
    fi
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends "${missing[@]}" >&2 || status=$?
    [[ -z $no_cluster ]] || "${as_root[@]}" rm "$no_cluster"
    return "$status"
}

can_build() {
    command -v cc >/dev/null && command -v make >/dev/null && "$python" - 2>/dev/null <<'PYTHON'
import ensurepip, os, sysconfig
assert os.path.exists(sysconfig.get_path("include") + "/Python.h")
PYTHON
}

is_built() {
    .venv/bin/python - 2>/dev/null <<'PYTHON'
from toleraid import compiled
assert compiled.use() or not compiled.is_wanted()
import toleraid.coding, toleraid.drives
PYTHON
}

# Installs the checkout into .venv, with the extras in $1, such as "[test]".
install_toleraid() {
    can_build || install_packages build-essential ca-certificates python3-dev python3-venv
    if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
        echo "toleraid needs Python 3.11 or later. Name one with PYTHON=..." >&2
        exit 1
    fi
    [[ -x .venv/bin/pip ]] || "$python" -m venv .venv

    # The extensions are built in place, so `git clean` can remove them from under the stamp.
    local stamp=".venv/installed$1" sources
    sources=$({ pwd; find pyproject.toml setup.py native -type f | sort | xargs cat; } | sha256sum)
    if [[ ! -f $stamp || $(<"$stamp") != "$sources" ]] ||
        ! is_built; then
        echo "Installing toleraid into .venv. The first time, compiling takes a few minutes." >&2
        .venv/bin/python -m pip install --quiet --disable-pip-version-check --editable ".$1" >&2
        echo "$sources" >"$stamp"
    fi
}
