# shellcheck shell=bash
# How `up` and `replace` start a Cassandra server.

here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
# shellcheck source=tests/cassandra/state.sh
source "$here/state.sh"

network=${KINTSUGI_CASSANDRA_NETWORK:-127.0.0}
[[ $network =~ ^127\.[0-9]+\.[0-9]+$ ]] || fail "KINTSUGI_CASSANDRA_NETWORK must be like 127.0.0"
read -ra jmx_ports <<<"${KINTSUGI_CASSANDRA_JMX:-}"
read -ra datacenters <<<"${KINTSUGI_CASSANDRA_DATACENTERS:-}"
jars=$cache/jars-$(cksum <"$here/pom.xml" | cut -d' ' -f1)

# What Cassandra and its tools need of Java's insides.
modules=()
for package in java.base/{jdk.internal.misc,java.lang.ref} java.sql/java.sql jdk.unsupported/sun.misc \
    java.rmi/sun.rmi.{registry,server} java.management/com.sun.jmx.remote.security \
    java.management.rmi/com.sun.jmx.remote.internal.rmi; do
    modules+=(--add-exports "$package=ALL-UNNAMED")
done
for package in java.base/{java.io,java.nio,java.util,java.lang,java.lang.module,java.lang.reflect,sun.nio.ch} \
    java.base/jdk.internal.{loader,ref,reflect,math,module,util.jar} jdk.management/com.sun.management.internal; do
    modules+=(--add-opens "$package=ALL-UNNAMED")
done

# In a short life, the optimising compiler and the checking of classes cost more than they give.
short_lived=(-XX:+UseSerialGC -XX:TieredStopAtLevel=1 -XX:+UnlockDiagnosticVMOptions -XX:-BytecodeVerificationRemote)

# Cassandra 5 runs on Java 11 and 17, and these options are for 17.
find_java() {
    local java
    for java in "${JAVA_HOME:-}/bin/java" java /usr/lib/jvm/*/bin/java; do
        if [[ $("$java" -version 2>&1) == *'version "17'* ]]; then
            echo "$java"
            return
        fi
    done
    fail "Cassandra needs Java 17: install it, or set JAVA_HOME"
}

fetch() {
    [[ -d $jars ]] && return
    echo "fetching Cassandra from Maven Central"
    rm -rf "$jars.part"
    mvn -B -q -f "$here/pom.xml" dependency:copy-dependencies -DincludeScope=runtime -DoutputDirectory="$jars.part"
    mv "$jars.part" "$jars"
}

configure() {
    local number=$1 home=$2 seeds=$3
    # One token each, far apart: the ring in ninths, taken in the order 0, 3, 6, 1, 4, 7...
    local ninth=$(((number - 1) % 3 * 3 + (number - 1) / 3))
    local snitch=SimpleSnitch
    if [[ ${datacenters[number - 1]:-} ]]; then
        snitch=GossipingPropertyFileSnitch
        printf 'dc=%s\nrack=rack1\n' "${datacenters[number - 1]}" >"$home/rackdc.properties"
    fi
    cat >"$home/cassandra.yaml" <<YAML
cluster_name: kintsugi-tests
partitioner: org.apache.cassandra.dht.Murmur3Partitioner
endpoint_snitch: $snitch
seed_provider:
  - class_name: org.apache.cassandra.locator.SimpleSeedProvider
    parameters:
      - seeds: "$seeds"
listen_address: $network.$number
rpc_address: $network.$number
num_tokens: 1
initial_token: $(((ninth - 4) * 2049638230412172401))
auto_snapshot: false
commitlog_sync: batch
commitlog_total_space: 512MiB
paxos_variant: v2
${KINTSUGI_CASSANDRA_YAML:-}
YAML
}

# The addresses of the servers from 1 to a count, but for one.
addresses() {
    seq "$1" | grep -vx "${2:-0}" | sed "s/^/$network./" | paste -sd,
}

# Takes a server's number, its seeds, and further options for Java.
start() {
    local number=$1 home=$state/servers/$1 options=("${@:3}" "${modules[@]}" -Xms1g -Xmx1g)
    mkdir -p "$home"
    configure "$number" "$home" "$2"
    if [[ ${KINTSUGI_CASSANDRA_SMALL:-} ]]; then
        options+=("${short_lived[@]}" -Xms256m -Xmx768m)
    fi
    if [[ ${KINTSUGI_CASSANDRA_ONCE:-} ]]; then
        # A server that never starts again need not flush a dozen system tables for each table that is made.
        options+=(-Dcassandra.test.flush_local_schema_changes=false -Dcassandra.unsafesystem=true)
    fi
    if [[ ${jmx_ports[number - 1]:-} ]]; then
        options+=("-Dcassandra.jmx.local.port=${jmx_ports[number - 1]}")
    fi
    # Job control gives the server a process group of its own, out of reach of Ctrl-C.
    set -m
    nohup "$(find_java)" "-Dcassandra.storagedir=$home" "-javaagent:$(echo "$jars"/jamm-*.jar)" \
        "${options[@]}" -Dcassandra-foreground=yes "-Dcassandra.config=file://$home/cassandra.yaml" \
        "-Dcassandra-rackdc.properties=file://$home/rackdc.properties" \
        "-Dcassandra.logdir=$home" "-Dlogback.configurationFile=$here/logback.xml" \
        -Dcassandra.skip_wait_for_gossip_to_settle=0 -Dcassandra.superuser_setup_delay_ms=0 \
        -Djdk.attach.allowAttachSelf=true -Dchronicle.analytics.disable=true -Djava.net.preferIPv4Stack=true \
        -cp "$jars/*" org.apache.cassandra.service.CassandraDaemon </dev/null >"$home/output" 2>&1 9>&- &
    echo $! >"$home/pid"
    disown
    set +m
}

listens() {
    (: <>"/dev/tcp/$network.$1/9042") 2>/dev/null
}

await() {
    local number=$1 home=$state/servers/$1 deadline=$((SECONDS + 240))
    until listens "$number"; do
        if ! kill -0 "$(<"$home/pid")" 2>/dev/null || ((SECONDS > deadline)); then
            tail -n 30 "$home/output" >&2
            fail "Cassandra did not start on $network.$number; see $home/output"
        fi
        sleep 0.2
    done
    echo "Cassandra is ready on $network.$number:9042"
}
