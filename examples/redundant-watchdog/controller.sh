#!/bin/sh
# Sends its heartbeats to group 5. While there is a file `only`, just the watchdogs that it lists get them, as if the
# links to the others were bad. A restart mends that.
set -eu

rm -f only
echo "running as process $$"
while sleep 0.25; do
    watchdogs=$(cat only 2>/dev/null) || watchdogs=G5
    for watchdog in $watchdogs; do
        rcode task heartbeat "$watchdog" || true
    done
done
