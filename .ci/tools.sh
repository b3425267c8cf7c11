# shellcheck shell=bash
# need installs a tool at its pinned version, once, and puts it on the PATH.
need() {
	local package
	case $1 in
	golangci-lint) package=github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0 ;;
	apidiff) package=golang.org/x/exp/cmd/apidiff@v0.0.0-20261121134650-e1094eeca1b5 ;;
	esac
	local dir=${XDG_CACHE_HOME:-$HOME/.cache}/earshot/$1-${package#*@}
	[ -x "$dir/$1" ] || GOBIN=$dir go install "$package"
	PATH=$dir:$PATH
}

# postgres_programs prints the folder of PostgreSQL's server programs, or fails. Debian
# keeps them off the PATH.
postgres_programs() {
	local initdb
	for initdb in "$(command -v initdb)" /usr/lib/postgresql/*/bin/initdb; do
		[ -x "$initdb" ] || continue
		dirname "$(readlink -f "$initdb")"
		return
	done
	return 1
}

# install_postgres installs PostgreSQL and prints the folder of its programs. One from
# conda-forge goes into the given folder, and leaves the system alone.
install_postgres() {
	if command -v micromamba >/dev/null && micromamba create -qy -p "$1" --override-channels -c conda-forge postgresql >&2; then
		echo "$1/bin"
	elif [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null; then
		install_debian_postgres >&2 && postgres_programs
	else
		echo "PostgreSQL is missing. Install it or micromamba, or set EARSHOT_POSTGRES to a server's URL." >&2
		return 1
	fi
}

# install_debian_postgres keeps the package from making and starting a server of its own.
install_debian_postgres() (
	setting=/etc/postgresql-common/createcluster.d/earshot.conf
	trap 'rm -f "$setting"' EXIT
	mkdir -p "${setting%/*}" && echo "create_main_cluster = false" >"$setting" &&
		apt-get update -q && DEBIAN_FRONTEND=noninteractive apt-get install -qy --no-install-recommends postgresql
)

# with_postgres runs a command with EARSHOT_POSTGRES set to the URL of a new server on
# loopback, which is stopped and removed afterwards. A URL that is already set is kept.
with_postgres() (
	if [ -n "${EARSHOT_POSTGRES:-}" ]; then
		"$@"
		exit
	fi
	dir=$(mktemp -d) || exit
	trap 'stop_postgres "$dir"' EXIT
	trap 'exit 130' INT TERM HUP
	bin=$(postgres_programs || install_postgres "$dir/programs") || exit
	password=$(od -An -N16 -tx1 /dev/urandom | tr -d ' \n')
	echo "$password" >"$dir/password"

	owner=(env)
	if [ "$(id -u)" = 0 ]; then # PostgreSQL refuses to run as root
		chown nobody "$dir" "$dir/password" || exit
		owner=(setpriv --reuid nobody --regid "$(id -g nobody)" --clear-groups)
	fi
	as_owner() { (cd "$dir" && "${owner[@]}" "$@" >>"$dir/setup.log" 2>&1); }

	if as_owner "$bin/initdb" -D data -U earshot --pwfile password -A scram-sha-256 -E UTF8 --locale C --no-sync; then
		for _ in 1 2 3 4 5; do # a port that is taken makes the start fail
			port=$((20000 + RANDOM % 10000))
			as_owner "$bin/pg_ctl" start -w -D data -l server.log \
				-o "-p $port -c listen_addresses=127.0.0.1 -c unix_socket_directories= -c fsync=off" || continue
			EARSHOT_POSTGRES="postgres://earshot:$password@127.0.0.1:$port/postgres?sslmode=disable" "$@"
			exit
		done
	fi
	echo "PostgreSQL did not start:" >&2
	cat "$dir"/*.log >&2
	exit 1
)

# stop_postgres stops the server in a folder by its process ID, and removes the folder.
stop_postgres() {
	local pid
	if [ -f "$1/data/postmaster.pid" ] && read -r pid <"$1/data/postmaster.pid" && kill -QUIT "$pid"; then
		for _ in $(seq 100); do
			[ -f "$1/data/postmaster.pid" ] || break
			sleep 0.1
		done
	fi
	rm -rf "$1"
}
