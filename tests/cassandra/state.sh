# shellcheck shell=bash
# Where `up` and `down` keep Cassandra's jars and data, and how they know their own servers.

cache=${XDG_CACHE_HOME:-$HOME/.cache}/kintsugi/cassandra
state=${KINTSUGI_CASSANDRA_DIR:-$cache}
mkdir -p "$cache" "$state"
state=$(cd "$state" && pwd)

fail() {
    echo "$1" >&2
    exit 1
}

# Makes runs of `up` and `down` take turns, on descriptor 9.
lock_state() {
    exec 9>"$state/lock"
    if command -v flock >/dev/null; then flock 9; fi
}

# Prints the pid of the server in a directory. Fails if it is dead, or if the pid is now another process's.
pid_of() {
    local pid
    pid=$(cat "$1/pid" 2>/dev/null) || return 1
    [[ $(ps -ww -o args= -p "$pid") == *"-Dcassandra.storagedir=$1 "* ]] && echo "$pid"
}
