#!/bin/sh
# The part of the controller that $1 names. In each cycle it reads a sample, stores its next state, and only then gives
# its output to the plant, which is a line in $1.txt. Its state is the number of the cycle.
set -eu

part=$1
# A cell that was never written is cycle 0. After any other failure the state is unknown, and must not be guessed.
until cycle=$(rcode task read 1 "$part" --default 0); do
    sleep 0.5
done
echo "$part goes on from cycle $cycle, on node $RCODE_NODE_ID"

while rcode task heartbeat; do
    if sample=$(cat "sample-$RCODE_NODE_ID" 2>/dev/null) && rcode task write 1 "$part" $((cycle + 1)) >/dev/null; then
        cycle=$((cycle + 1))
        echo "cycle $cycle node $RCODE_NODE_ID sample $sample" >>"$part.txt"
    fi
    sleep 0.5
done
