#!/bin/sh
# A node's driver: in each cycle it samples the plant, here the clock, for the parts on its node.
# A file stuck-NODE stands for a device that has locked up: the driver fails on it until that node has been rebooted.
set -eu

node=$RCODE_NODE_ID
# The node makes this socket anew each time that it starts, so a file that is older dates from before a reboot.
if [ -n "$(find "stuck-$node" ! -newer "node$node/node.sock" 2>/dev/null)" ]; then
    rm "stuck-$node"
fi

cycles=0
while [ ! -e "stuck-$node" ]; do
    date +%s >"sample-$node.new"
    mv "sample-$node.new" "sample-$node"
    rcode task heartbeat
    cycles=$((cycles + 1))
    if [ "$cycles" -eq 5 ]; then
        rcode task phase 1 # it works, so the node may have its part back
    fi
    sleep 0.5
done
echo "the device does not answer" >&2
exit 1
