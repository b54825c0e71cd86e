#!/bin/sh
# Asks task 20 for the seven times table. It does not know that there are versions, or which of them vote.
set -eu

n=0
while sleep 1; do
    n=$((n + 1))
    if product=$(rcode task call 20 "$n 7"); then
        echo "$n x 7 = $product" | tee -a answers.txt
    fi
done
