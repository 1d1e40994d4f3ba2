# shellcheck shell=bash
# Installs Debian packages. Source this file.

as_root() {
    if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

# Whether packages can be installed without asking for a password.
can_install() {
    command -v apt-get >/dev/null && { ((EUID == 0)) || sudo -n true 2>/dev/null; }
}

# Debian starts a server as it installs one, on the default port. A policy file forbids that meanwhile.
install_packages() {
    echo "Installing Debian packages: $*" >&2
    # shellcheck disable=SC2016
    as_root bash -euc '
        policy=/usr/sbin/policy-rc.d
        if [[ ! -e $policy ]]; then
            trap "rm -f $policy" EXIT
            printf "#!/bin/sh\nexit 101\n" >$policy
            chmod +x $policy
        fi
        export DEBIAN_FRONTEND=noninteractive
        apt-get update -qq
        apt-get install -qq -y --no-install-recommends --no-upgrade "$@" >&2
    ' install "$@" </dev/null
}
