#!/usr/bin/env bash
# Runs five agents as separate processes, each in its own network namespace,
# through a partition and a kill -9, and checks that nothing is lost.
#
#   a
#   | \
#   |  c --- d --- e
#   | /
#   b
#
# Each edge is a veth pair and nothing is routed, so only peers can reach each
# other. All of it lives in a namespace that ends with this script: the host's
# network is never touched.
#
# Usage: scripts/netns.sh [EARSHOT_BINARY]
# It needs Linux, iproute2, and root or unprivileged user namespaces. Without
# them it prints SKIP and exits 0.
set -euo pipefail

nodes=(a b c d e)
edges=(ab ac bc cd de)
batch=200   # lines that a node broadcasts in each phase
patience=60 # seconds to wait for any one condition

say() { echo "netns: $*"; }
skip() { say "SKIP: $*"; exit 0; }

# The first run finds a way into fresh namespaces, and runs the script again there.
if [[ ${1-} != --isolated ]]; then
	[[ $(uname -s) == Linux ]] || skip "network namespaces need Linux"
	for tool in unshare ip; do
		command -v "$tool" >/dev/null || skip "$tool is not installed"
	done
	isolate=(unshare --net --mount)
	((EUID == 0)) || isolate+=(--user --map-root-user)
	probe='mount -t tmpfs tmpfs /run && ip netns add probe && ip link add probe0 type veth peer name probe1 netns probe'
	reason=$("${isolate[@]}" sh -c "$probe" 2>&1) || skip "no rights to make network namespaces ($reason)"

	work=$(mktemp -d)
	trap 'rm -rf "$work"' EXIT
	if (($# > 0)); then
		cp "$1" "$work/earshot"
	else
		go build -C "$(dirname "$0")/.." -o "$work/earshot" ./cmd/earshot # while modules can still be fetched
	fi
	exec "${isolate[@]}" "$BASH" "$0" --isolated "$work"
fi

declare -A pid input sent
work=$2
earshot=$work/earshot
cleanup() {
	for node in "${!pid[@]}"; do kill -KILL "${pid[$node]}" 2>/dev/null || true; done
	wait 2>/dev/null
	rm -rf "$work"
}
trap cleanup EXIT
trap 'exit 1' HUP INT PIPE TERM

fail() {
	say "FAIL: $*"
	tail -n 15 "$work"/*.log
	exit 1
}

# await WHAT COMMAND... waits until the command succeeds.
await() {
	local deadline=$((SECONDS + patience))
	until "${@:2}"; do
		((SECONDS < deadline)) || fail "timed out waiting until $1"
		sleep 0.1
	done
}

build_network() {
	mount -t tmpfs tmpfs /run # keeps the namespaces' names private
	for node in "${nodes[@]}"; do ip netns add "$node"; done
	for i in "${!edges[@]}"; do
		local u=${edges[i]:0:1} v=${edges[i]:1:1}
		ip link add "to-$v" netns "$u" type veth peer name "to-$u" netns "$v"
		attach "$u" "$v" "10.0.$i.1"
		attach "$v" "$u" "10.0.$i.2"
	done
}

# attach NODE PEER ADDRESS gives NODE its end of an edge, and tells PEER of it.
attach() {
	ip -n "$1" address add "$3/30" dev "to-$2"
	ip -n "$1" link set "to-$2" up
	echo "$1 $3:7946" >>"$2.peers"
}

start() {
	local fd
	rm -f "$1.in"
	mkfifo "$1.in"
	: >"$1.out"
	ip netns exec "$1" "$earshot" agent -id "$1" -listen 0.0.0.0:7946 -secret secret -peers "$1.peers" \
		<"$1.in" >"$1.out" 2>>"$1.log" &
	pid[$1]=$!
	exec {fd}>"$1.in"
	input[$1]=$fd
}

# send NODE... has each node broadcast its next batch of numbered lines.
send() {
	for node; do
		local from=${sent[$node]-0}
		seq -f "$node-%.0f" $((from + 1)) $((from + batch)) | tee -a "$node.sent" >&"${input[$node]}"
		sent[$node]=$((from + batch))
	done
}

# heard NODE ORIGIN prints what NODE has delivered from ORIGIN, in order.
heard() { sed -n 's/.*"origin":"'"$2"'".*"payload":"\([^"]*\)".*/\1/p' "$1.out"; }

# has_all NODE ORIGIN succeeds if NODE has every line of ORIGIN, once and in order.
has_all() { heard "$1" "$2" | cmp -s - "$2.sent"; }

# converge NODE... waits until each of the nodes has all the lines of each.
converge() {
	for node; do
		for origin; do
			await "$node has every line from $origin, once and in order" has_all "$node" "$origin"
		done
	done
}

# lost NODE PEER succeeds if the last that NODE logged of PEER is that it is down.
lost() { [[ $(grep "peer is .* peer=$2 " "$1.log" | tail -n 1) == *"peer is down"* ]]; }

# stop NODE STATUS sends SIGTERM, and checks the exit status.
stop() {
	local status=0
	kill -TERM "${pid[$1]}"
	wait "${pid[$1]}" || status=$?
	unset "pid[$1]"
	((status == $2)) || fail "$1 exited with status $status on SIGTERM, not $2"
}

cd "$work"
"$earshot" keygen -out secret
build_network

say "starting ${nodes[*]}"
for node in "${nodes[@]}"; do start "$node"; done
send "${nodes[@]}"
converge "${nodes[@]}"

say "cutting c from d, with traffic on both sides"
ip -n c link set to-d down # c's writes now fail, and d's vanish
send "${nodes[@]}"
converge a b c
converge d e
await "c sees that d is down" lost c d
await "d sees that c is down" lost d c
if has_all e a || has_all a e; then fail "lines crossed the partition, so it tested nothing"; fi

say "healing"
ip -n c link set to-d up
converge "${nodes[@]}"

say "killing c, the only way between the two sides, under traffic"
send a b d e
kill -KILL "${pid[c]}"
wait "${pid[c]}" 2>/dev/null || true
unset 'pid[c]'
send a b d e
converge a b
converge d e
if has_all e a; then fail "lines passed a dead node, so the kill tested nothing"; fi

say "restarting c"
start c
converge a b d e
await "c has its own earlier lines back" has_all c c
send "${nodes[@]}"
converge "${nodes[@]}"

say "stopping e at once after its last lines, then the rest"
send e
await "e has read its input" has_all e e
stop e 0
converge "${nodes[@]}"
for node in d c b; do stop "$node" 0; done
stop a 0 # it is the last, and the others have left with all its lines
converge "${nodes[@]}"
if grep '"gap"' ./*.out; then fail "a subscriber was told of a gap"; fi

say "PASS: each of ${#nodes[@]} agents delivered all $(cat ./*.sent | wc -l) lines, once and in order"
